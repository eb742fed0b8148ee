//! The store as the layers above see it, whichever back end it has.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use jiff::Timestamp;

use super::backend::{Backend, Location, Objects, OperationGuard, OperationLock, retry_while_locked};
use super::disk::ledger::Ledger;
use super::disk::receipts::Receipts;
use super::disk::warnings::Warnings;
use super::disk::{Disk, partial};
use super::entry::{Area, Entry};
use super::error::{Error, Result};
use super::expiries::{self, Expiries};
use super::locks::Locks;
use super::operation::{Intent, Operation};
use super::purges::{self, Purges};
use crate::config::Config;
use crate::object::{Object, Oid};
use crate::protocol::verify;

/// One repository's objects, locks and records.
pub struct Store {
    backend: Arc<dyn Backend>,
    location: Location,
    /// The repository's directory on this host, which holds some things even if the objects are in S3.
    disk: Arc<Disk>,
    ignore_case: bool,
    expiry_cache: expiries::Cache,
    purge_cache: purges::Cache,
    /// One listing for each session is enough, however much it is refused.
    pub(super) has_listed_for_quota: AtomicBool,
}

impl Store {
    pub(super) fn on_disk(disk: Arc<Disk>, config: &Config) -> Self {
        Self {
            backend: disk.clone(),
            location: Location::Disk,
            disk,
            ignore_case: config.locks.ignore_case,
            expiry_cache: expiries::Cache::default(),
            purge_cache: purges::Cache::default(),
            has_listed_for_quota: false.into(),
        }
    }

    pub(super) fn in_s3(backend: impl Backend + 'static, disk: Arc<Disk>, config: &Config) -> Self {
        Self { backend: Arc::new(backend), location: Location::S3, ..Self::on_disk(disk, config) }
    }

    pub fn objects(&self) -> &dyn Objects {
        &*self.backend
    }

    pub fn locks(&self) -> Locks<'_> {
        Locks { files: &*self.backend, ignore_case: self.ignore_case }
    }

    pub fn expiries(&self) -> Expiries<'_> {
        Expiries { files: &*self.backend, cache: &self.expiry_cache }
    }

    pub fn purges(&self) -> Purges<'_> {
        Purges { files: &*self.backend, cache: &self.purge_cache }
    }

    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    pub fn receipts(&self) -> Receipts<'_> {
        Receipts(&self.disk)
    }

    pub fn warnings(&self) -> Warnings<'_> {
        Warnings(&self.disk)
    }

    pub fn operation_lock(&self) -> &dyn OperationLock {
        &*self.backend
    }

    /// Takes the operation lock in the name of `actor`, waiting a few seconds if another operation has it.
    pub fn begin_operation(&self, actor: &str, intent: Intent) -> Result<Box<dyn OperationGuard + '_>> {
        let operation = Operation::new(actor, intent);
        retry_while_locked(|| self.backend.try_acquire(&operation))
    }

    /// All entries of an area, sorted by oid and then by age.
    pub fn entries(&self, area: Area) -> Result<Vec<Entry>> {
        let mut entries = self.backend.list(area)?;
        entries.sort_by_key(|entry| (entry.oid, entry.modified));
        Ok(entries)
    }

    pub(super) fn unsorted_entries(&self, area: Area) -> Result<Vec<Entry>> {
        self.backend.list(area)
    }

    /// Whether the object is stored with this size. Unlike a claim, this does not keep it from gc.
    pub fn has(&self, object: Object) -> Result<bool> {
        Ok(self.backend.stat(&[object.oid])?[0].is_some_and(|entry| entry.size == object.size))
    }

    /// Those of the objects that are stored. In S3, one listing is much faster than a request for each.
    pub fn entries_among(&self, oids: &[Oid]) -> Result<Vec<Entry>> {
        if !self.is_in_s3() || oids.is_empty() {
            return Ok(self.backend.stat(oids)?.into_iter().flatten().collect());
        }
        let wanted: HashSet<&Oid> = oids.iter().collect();
        Ok(self.backend.list(Area::Objects)?.into_iter().filter(|entry| wanted.contains(&entry.oid)).collect())
    }

    pub fn is_in_s3(&self) -> bool {
        self.location == Location::S3
    }

    pub fn move_to_trash(&self, objects: &[Entry]) -> Result<()> {
        self.move_entries(objects, Area::Objects, Area::Trash)
    }

    pub fn restore_from_trash(&self, trash: &[Entry]) -> Result<()> {
        self.move_entries(trash, Area::Trash, Area::Objects)
    }

    pub fn quarantine(&self, objects: &[Entry]) -> Result<()> {
        self.move_entries(objects, Area::Objects, Area::Quarantine)
    }

    fn move_entries(&self, entries: &[Entry], from: Area, to: Area) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        // The first call is for a crash, and the second for a listing that came in between.
        Ledger::invalidate(&self.disk)?;
        self.backend.move_entries(entries, from, to)?;
        Ledger::invalidate(&self.disk)
    }

    pub fn delete(&self, entries: &[Entry], area: Area) -> Result<()> {
        self.backend.delete(entries, area)
    }

    /// The bytes of all uploads that are not finished, whether they can be resumed or not.
    pub fn unfinished_bytes(&self) -> Result<u64> {
        let (abandoned, others) = partial::sweep(&self.disk, Timestamp::MIN, false)?;
        Ok(abandoned.iter().chain(&others).sum())
    }

    /// Returns the lengths of the unfinished uploads that were abandoned before `cutoff`, and then those of the others.
    pub fn sweep_unfinished_uploads(&self, cutoff: Timestamp, removes_abandoned: bool) -> Result<(Vec<u64>, Vec<u64>)> {
        partial::sweep(&self.disk, cutoff, removes_abandoned)
    }

    /// The free bytes, or `None` if the back end has no such limit.
    pub fn free_space(&self) -> Result<Option<u64>> {
        self.backend.free_space()
    }

    /// Hashes a stored object. `progress` is told the length of each block that has been read.
    pub fn check_integrity(&self, oid: Oid, progress: &(dyn Fn(u64) + Sync)) -> Result<Integrity> {
        let Some(mut content) = self.backend.get(oid, 0)? else { return Ok(Integrity::Missing) };
        let mut count = |block: &[u8]| {
            progress(block.len() as u64);
            Ok(())
        };
        match verify::copy(Object { oid, size: content.size }, &mut content.reader, &mut count) {
            Ok(()) => Ok(Integrity::Valid),
            Err(Error::Mismatch(_) | Error::Incomplete(_)) => Ok(Integrity::Corrupt),
            Err(Error::Source(error)) => Err(Error::Fault(format!("cannot read object {oid}: {error}"))),
            Err(error) => Err(error),
        }
    }

    /// Whether the object is stored, and its bytes hash to its name.
    pub fn has_valid_copy(&self, oid: Oid) -> Result<bool> {
        Ok(self.check_integrity(oid, &|_| {})? == Integrity::Valid)
    }
}

/// What hashing a stored object has shown.
#[derive(Clone, Copy, PartialEq)]
pub enum Integrity {
    Valid,
    Corrupt,
    Missing,
}
