//! The lock files on disk: a writer takes the flock, rewrites one and renames it into place.

use std::collections::BTreeSet;

use super::flock::Flock;
use super::{Disk, LOCKS, legacy};
use crate::store::error::Result;
use crate::store::locks::Lock;
use crate::store::shard;

pub const FLOCK: &str = "lfs/host/flock";

pub fn read(disk: &Disk, shards: &shard::Selection, visit: &mut dyn FnMut(Vec<Lock>) -> bool) -> Result<()> {
    // Another server's locks are read first: a takeover writes ours before it puts those away.
    let mut foreign = legacy::read(disk)?;
    let mut numbers = shards.numbers.clone();
    if shards.is_worth_a_listing() {
        let existing: BTreeSet<u8> = disk.names(LOCKS)?.iter().filter_map(|name| shard::number(name)).collect();
        numbers.retain(|number| existing.contains(number) || foreign.contains_key(number));
    }
    for number in numbers {
        let mut locks = shards.decode(disk.read(&shard::path(LOCKS, number))?.as_deref(), LOCKS, number)?;
        merge(&mut locks, foreign.remove(&number).unwrap_or_default());
        if !visit(locks) {
            break;
        }
    }
    Ok(())
}

pub fn update(disk: &Disk, number: u8, change: &mut dyn FnMut(&mut Vec<Lock>) -> bool) -> Result<()> {
    let _flock = take_over(disk)?;
    rewrite(disk, number, change)
}

/// Takes the flock, and moves another server's locks into our files.
pub fn take_over(disk: &Disk) -> Result<Flock> {
    let flock = Flock::exclusive(disk.files()?, FLOCK)?;
    let foreign = legacy::read(disk)?;
    if !foreign.is_empty() {
        for (number, foreign) in foreign {
            rewrite(disk, number, &mut |locks| {
                merge(locks, foreign.clone());
                true
            })?;
        }
        legacy::put_away(disk)?;
    }
    Ok(flock)
}

fn rewrite(disk: &Disk, number: u8, change: &mut dyn FnMut(&mut Vec<Lock>) -> bool) -> Result<()> {
    let (before, mut locks) = load(disk, number)?;
    if !change(&mut locks) {
        return Ok(());
    }
    let (files, file) = (disk.files()?, shard::path(LOCKS, number));
    files.publish(&file, &shard::encode(&mut locks))?;
    files.sync_folder(LOCKS).inspect_err(|_| match before {
        // The client is told that it failed, so it must not stay.
        Some(bytes) => drop(files.replace(&file, &bytes)),
        None => drop(files.remove(&file)),
    })
}

fn load(disk: &Disk, number: u8) -> Result<(Option<Vec<u8>>, Vec<Lock>)> {
    let bytes = disk.read(&shard::path(LOCKS, number))?;
    let locks = shard::decode(bytes.as_deref(), LOCKS, number)?;
    Ok((bytes, locks))
}

fn merge(locks: &mut Vec<Lock>, more: Vec<Lock>) {
    locks.extend(more);
    locks.sort_by(|a, b| a.id.cmp(&b.id));
    locks.dedup_by(|a, b| a.id == b.id);
}
