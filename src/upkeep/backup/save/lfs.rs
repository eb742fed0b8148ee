//! Saving a repository's LFS objects, and finding those that its history points to in vain.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, ensure};
use jiff::Timestamp;

use crate::expiry::Expiry;
use crate::object::{Object, Oid};
use crate::parallel::try_in_parallel;
use crate::protocol::verify::Rejected;
use crate::purged::Records;
use crate::repo::git::Git;
use crate::store::Error::Unavailable;
use crate::store::{Area, Entry, Integrity, Store};
use crate::upkeep::backup::directory::Backup;
use crate::upkeep::backup::objects::THREADS;
use crate::upkeep::backup::saved::{Checked, List, Saved};
use crate::upkeep::fsck;
use crate::upkeep::repository::{Progress, Repository};

/// Objects enter the pool in batches, with one sync for each. An interrupted run loses the work of one batch.
const OBJECTS_PER_BATCH: usize = 16_384;
const BYTES_PER_BATCH: u64 = 1 << 30;

/// What a snapshot is to say of a repository's objects.
#[derive(Default)]
pub struct Objects {
    /// The lists for the snapshot, in order.
    pub own: Vec<Oid>,
    pub borrowed: Vec<Oid>,
    /// What history points to, and the server has no valid copy of.
    pub lost: Vec<Object>,
    /// How many objects are left to the server that `.lfsconfig` names.
    pub elsewhere: usize,
    /// The server's copies that cannot be used, each with the reason.
    pub faulty: BTreeMap<Oid, String>,
    pub expiries: BTreeMap<Oid, Expiry>,
    pub purges: Records,
    /// What the store has, although the backup has a record of its purge that the store lacks.
    pub revived: Vec<Oid>,
    /// What the last snapshot could not tell of a lost store.
    pub faults_of_backup: Vec<String>,
}

impl Objects {
    /// Those that are lost or faulty, in order.
    pub fn troubled(&self) -> Vec<Oid> {
        let lost = self.lost.iter().map(|object| object.oid);
        BTreeSet::from_iter(lost.chain(self.faulty.keys().copied())).into_iter().collect()
    }
}

/// A number of objects, and their bytes.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub objects: usize,
    pub bytes: u64,
}

/// The copying of one repository's objects into the pool.
pub struct Copier<'a> {
    pub backup: &'a Backup,
    pub repository: &'a Repository<'a>,
    /// `None` until the repository's objects have been hashed once.
    pub checked: Option<Checked>,
    /// The last snapshot, if the store has been lost since. What it lists stays listed, for the repair.
    pub lost_store: Option<&'a Saved>,
    /// They are handed on even if the store has lost their records.
    pub earlier_purges: Records,
    pub copied: Amount,
    pub warnings: Vec<String>,
    pub progress: Progress<'a>,
}

enum State {
    Copied,
    InPool,
    /// gc or expire has removed it since it was listed.
    Gone,
    Faulty(String),
}

impl Copier<'_> {
    /// `view` has the refs that were saved, and `pointers` are those of their history.
    pub fn save(&mut self, view: &Git, pointers: &[Object]) -> Result<Objects> {
        let (store, listed_at) = (self.repository.store()?, Timestamp::now());
        let mut objects = Objects { purges: store.purges().all()?, ..Objects::default() };
        let mut entries = store.entries(Area::Objects)?;
        let is_revived = |oid: &Oid| self.earlier_purges.contains_key(oid) && !objects.purges.contains_key(oid);
        objects.revived = entries.iter().map(|entry| entry.oid).filter(is_revived).collect();
        objects.purges.extend(self.earlier_purges.clone());
        entries.retain(|entry| !objects.purges.contains_key(&entry.oid));
        let stored = self.copy(store, &entries, &mut objects.faulty)?;
        drop(entries);
        let mut absent: Vec<Object> =
            pointers.iter().filter(|object| stored.binary_search(object).is_err()).copied().collect();
        objects.own = stored.iter().map(|object| object.oid).collect();
        drop(stored);

        // An object gets its record before it expires, so the records are read after the objects.
        objects.expiries = store.expiries().all()?;
        if let Some(saved) = self.lost_store {
            let faults = &mut objects.faults_of_backup;
            objects.own.extend(saved.objects_or_fault(List::Own, faults));
            objects.expiries.extend(saved.expiries(faults));
        }
        absent.retain(|object| !objects.purges.contains_key(&object.oid));
        objects.own.retain(|oid| !objects.purges.contains_key(oid));
        let mut expired: HashSet<Oid> = objects.expiries.keys().copied().collect();
        let lender = (!absent.is_empty()).then(|| fsck::lender(self.repository)).flatten();
        if let Some(lender) = &lender {
            let (store, oids) = (lender.store()?, Vec::from_iter(absent.iter().map(|object| object.oid)));
            let borrowed = self.copy(store, &store.entries_among(&oids)?, &mut objects.faulty)?;
            let purged = store.purges().all()?;
            absent.retain(|object| borrowed.binary_search(object).is_err() && !purged.contains_key(&object.oid));
            objects.borrowed = borrowed.iter().map(|object| object.oid).collect();
            expired.extend(store.expiries().all()?.into_keys());
        }
        self.checked = Some(Checked { before: listed_at, faulty: objects.faulty.keys().copied().collect() });

        if absent.iter().any(|object| expired.contains(&object.oid)) {
            // What a tip needs is lost, whatever a record says.
            let current = view.current_objects()?;
            absent.retain(|object| !expired.contains(&object.oid) || current.contains_key(object));
        }
        if !absent.is_empty() && fsck::is_served_elsewhere(self.repository) {
            let was_here = |oid: Oid| objects.faulty.contains_key(&oid) || self.backup.object_size(oid).is_some();
            objects.elsewhere = absent.extract_if(.., |object| !was_here(object.oid)).count();
        }
        // Listing what is lost keeps an earlier snapshot's copy in the pool, and lets a later copy complete this snapshot.
        let list = if lender.is_some() { &mut objects.borrowed } else { &mut objects.own };
        list.extend(absent.iter().map(|object| object.oid));
        objects.own.extend(objects.faulty.keys().filter(|&&oid| self.backup.object_size(oid).is_some()));
        for list in [&mut objects.own, &mut objects.borrowed] {
            list.sort_unstable();
            list.dedup();
        }
        Ok(Objects { lost: absent, ..objects })
    }

    /// Returns, in order, those of the entries that are valid and in the pool.
    fn copy(
        &mut self,
        store: &Store,
        mut entries: &[Entry],
        faulty: &mut BTreeMap<Oid, String>,
    ) -> Result<Vec<Object>> {
        let total = entries.iter().map(|entry| entry.size).sum();
        let (staging, mut valid) = (self.backup.temporary("objects")?, Vec::with_capacity(entries.len()));
        while !entries.is_empty() {
            let batch;
            (batch, entries) = entries.split_at(batch_length(entries));
            let progress = |bytes| (self.progress)(bytes, total);
            let states = try_in_parallel(batch, THREADS, |entry| self.copy_one(store, entry, &staging, &progress))?;
            let mut staged = Vec::new();
            for (entry, state) in batch.iter().zip(states) {
                match state {
                    State::Copied => {
                        staged.push(entry.oid);
                        valid.push(entry.object());
                        self.copied.objects += 1;
                        self.copied.bytes += entry.size;
                    }
                    State::InPool => valid.push(entry.object()),
                    State::Gone => {}
                    State::Faulty(cause) => drop(faulty.insert(entry.oid, cause)),
                }
            }
            self.warnings.extend(self.backup.publish_objects(&staging, &staged)?);
            // A purge looks for our copies after it has written its records. So whichever comes last finds them.
            let purged = if staged.is_empty() { Records::new() } else { store.purges().all()? };
            staged.retain(|oid| purged.contains_key(oid));
            staged.iter().try_for_each(|&oid| self.backup.remove_object(oid))?;
            valid.retain(|object| !staged.contains(&object.oid));
        }
        valid.sort_unstable();
        Ok(valid)
    }

    fn copy_one(&self, store: &Store, entry: &Entry, staging: &Path, progress: &(dyn Fn(u64) + Sync)) -> Result<State> {
        let corrupt = || State::Faulty("is corrupt".to_owned());
        let unreadable = |error: &dyn std::error::Error| State::Faulty(format!("cannot be read ({error})"));
        if self.backup.object_size(entry.oid) == Some(entry.size) {
            let is_known = |checked: &Checked| {
                entry.modified < checked.before && checked.faulty.binary_search(&entry.oid).is_err()
            };
            if self.checked.as_ref().is_some_and(is_known) {
                progress(entry.size);
                return Ok(State::InPool);
            }
            return Ok(match store.check_integrity(entry.oid, progress) {
                Ok(Integrity::Valid | Integrity::Missing) => State::InPool,
                Ok(Integrity::Corrupt) => corrupt(),
                Err(error @ Unavailable(_)) => return Err(error.into()),
                Err(error) => unreadable(&error),
            });
        }
        self.check_room(entry.size)?;
        let mut content = match store.objects().get(entry.oid, 0) {
            Ok(Some(content)) => content,
            Ok(None) => return Ok(State::Gone),
            // Each further object would only wait for the same timeout.
            Err(error @ Unavailable(_)) => return Err(error.into()),
            Err(error) => return Ok(unreadable(&error)),
        };
        Ok(match self.backup.stage_object(staging, entry.object(), &mut content.reader, progress)? {
            Ok(()) => State::Copied,
            Err(Rejected::Unreadable(error)) => unreadable(&error),
            Err(_) => corrupt(),
        })
    }

    /// A backup that shares the store's disk must not take the room that pushes need.
    fn check_room(&self, bytes: u64) -> Result<()> {
        let Repository { config, repo, .. } = self.repository;
        if repo.dir.metadata()?.dev() == self.backup.owner.dev() {
            let spare = self.backup.free_space().unwrap_or(u64::MAX).saturating_sub(config.storage.min_free);
            ensure!(bytes <= spare, "the backup would leave less than storage.minFree on the disk of the repositories");
        }
        Ok(())
    }
}

fn batch_length(entries: &[Entry]) -> usize {
    let mut bytes = 0;
    let has_room = |entry: &&Entry| {
        let has_room = bytes < BYTES_PER_BATCH;
        bytes += entry.size;
        has_room
    };
    entries.iter().take(OBJECTS_PER_BATCH).take_while(has_room).count()
}
