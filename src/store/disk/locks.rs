//! The lock files on disk. A writer takes the mutex, rewrites one file and renames it into place.

use std::collections::BTreeSet;

use super::flock::Flock;
use super::handle::Disk;
use super::layout::{LOCKS, MUTEX};
use super::legacy;
use super::operation::admit_writer;
use crate::store::backend::LockFiles;
use crate::store::error::Result;
use crate::store::lock::{Lock, merge};
use crate::store::shard;

impl LockFiles for Disk {
    fn read_shards(&self, shards: &shard::Selection, visit: &mut dyn FnMut(Vec<Lock>) -> bool) -> Result<()> {
        // An import writes our files before it retires the legacy ones. Reading in the opposite order misses no lock.
        let mut legacy_locks = legacy::read(self)?;
        let mut numbers = shards.numbers.clone();
        if shards.is_worth_a_listing() {
            let existing: BTreeSet<u8> = self.names(LOCKS)?.iter().filter_map(|name| shard::number(name)).collect();
            numbers.retain(|number| existing.contains(number) || legacy_locks.contains_key(number));
        }
        for number in numbers {
            let bytes = self.read(&shard::path(LOCKS, number))?;
            let mut locks = shards.decode(bytes.as_deref(), LOCKS, number)?;
            merge(&mut locks, legacy_locks.remove(&number).unwrap_or_default());
            if !visit(locks) {
                break;
            }
        }
        Ok(())
    }

    fn update_shard(&self, number: u8, change: &mut dyn FnMut(&mut Vec<Lock>) -> bool) -> Result<()> {
        let _gate = admit_writer(self)?;
        let _mutex = lock_and_import_legacy(self)?;
        rewrite(self, number, change)
    }

    fn check_mutual_exclusion(&self) -> Result<()> {
        Ok(())
    }
}

/// Takes the mutex, and moves another server's locks into our files.
pub fn lock_and_import_legacy(disk: &Disk) -> Result<Flock> {
    let mutex = Flock::exclusive(disk.writer()?, MUTEX)?;
    let legacy_locks = legacy::read(disk)?;
    if !legacy_locks.is_empty() {
        for (number, imported) in legacy_locks {
            rewrite(disk, number, &mut |locks| {
                merge(locks, imported.clone());
                true
            })?;
        }
        legacy::retire(disk)?;
    }
    Ok(mutex)
}

fn rewrite(disk: &Disk, number: u8, change: &mut dyn FnMut(&mut Vec<Lock>) -> bool) -> Result<()> {
    let file = shard::path(LOCKS, number);
    let old_bytes = disk.read(&file)?;
    let mut locks = shard::decode(old_bytes.as_deref(), LOCKS, number)?;
    if !change(&mut locks) {
        return Ok(());
    }
    let writer = disk.writer()?;
    writer.publish(&file, &shard::encode(&mut locks))?;
    let synced = writer.sync_directory(LOCKS);
    if synced.is_err() {
        // The client is told that the change failed, so it must not stay.
        let _ = match old_bytes {
            Some(bytes) => writer.replace(&file, &bytes),
            None => writer.remove(&file),
        };
    }
    synced
}
