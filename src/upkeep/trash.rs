//! Moving objects to the trash and back, safely beside pushes. `gc.rs` explains why that loses nothing.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use jiff::Timestamp;

use super::repository::{Mode, Progress, Repository};
use crate::object::Oid;
use crate::store::{self, Area, Entry, Intent, OperationGuard, Store};

/// How many objects are moved in one step of the operation lock.
const OBJECTS_PER_STEP: usize = 100;

/// The claim markers of a store, split at the cutoff time.
pub struct Claims {
    pub expired: Vec<Entry>,
    pub current: HashSet<Oid>,
}

impl Claims {
    pub fn read(store: &Store, cutoff: Timestamp) -> store::Result<Self> {
        let markers = store.entries(Area::Claims)?;
        let (expired, current): (Vec<_>, Vec<_>) = markers.into_iter().partition(|marker| marker.modified <= cutoff);
        Ok(Self { expired, current: current.into_iter().map(|marker| marker.oid).collect() })
    }
}

/// Moves those of the `candidates` to the trash that have been neither uploaded nor claimed since `cutoff`, and returns
/// them. It reads the claims and each object's age afresh, under the operation lock.
pub fn move_if_still_old(
    store: &Store,
    lock: &dyn OperationGuard,
    candidates: &[Entry],
    cutoff: Timestamp,
    progress: Progress<'_>,
) -> Result<Vec<Entry>> {
    let mut claimed = HashSet::new();
    lock.step(&mut || {
        let claims = Claims::read(store, cutoff)?;
        claimed = claims.current;
        store.delete(&claims.expired, Area::Claims)
    })?;
    let unclaimed: Vec<Oid> = candidates.iter().map(|entry| entry.oid).filter(|oid| !claimed.contains(oid)).collect();

    let mut moved = Vec::new();
    for oids in unclaimed.chunks(OBJECTS_PER_STEP) {
        let outcome = lock.step(&mut || {
            let mut entries: Vec<Entry> = store.objects().stat(oids)?.into_iter().flatten().collect();
            entries.retain(|entry| entry.modified <= cutoff);
            moved.extend(&entries);
            store.move_to_trash(&entries)
        });
        if outcome.is_err() {
            // The lock may have ended in the middle of the step, and a push may have claimed one of these objects.
            let mut in_doubt = store.entries(Area::Trash)?;
            in_doubt.retain(|entry| oids.contains(&entry.oid));
            store.restore_from_trash(&restorable(store, &in_doubt)?)?;
        }
        outcome?;
        progress(oids.len() as u64, unclaimed.len() as u64);
    }
    Ok(moved)
}

/// Of these trash entries, the newest one of each object that the store lacks, unless it is being purged. The entries
/// must be sorted by age.
pub fn restorable(store: &Store, trash: &[Entry]) -> store::Result<Vec<Entry>> {
    let mut newest: BTreeMap<Oid, Entry> = trash.iter().map(|entry| (entry.oid, *entry)).collect();
    if !newest.is_empty() {
        store.purges().all()?.keys().for_each(|oid| _ = newest.remove(oid));
    }
    let oids: Vec<Oid> = newest.keys().copied().collect();
    let stored = store.objects().stat(&oids)?;
    let lacking = newest.into_values().zip(stored).filter(|(_, stored)| stored.is_none());
    Ok(lacking.map(|(entry, _)| entry).collect())
}

/// Brings trash entries back, except those whose object has been uploaded again meanwhile.
pub fn restore(store: &Store, lock: &dyn OperationGuard, trash: &[Entry], progress: Progress<'_>) -> Result<()> {
    for entries in trash.chunks(OBJECTS_PER_STEP) {
        lock.step(&mut || store.restore_from_trash(&restorable(store, entries)?))?;
        progress(entries.len() as u64, trash.len() as u64);
    }
    match store.expiries().forget(trash.iter().map(|entry| entry.oid)) {
        // A record does not count while its object is stored, so this must not keep gc from freeing space.
        Err(store::Error::Full(_)) => Ok(()),
        outcome => Ok(outcome?),
    }
}

/// Brings back what the trash has of these objects. This only adds objects, so it needs no operation lock.
pub fn restore_oids(store: &Store, oids: &HashSet<Oid>) -> Result<()> {
    if oids.is_empty() {
        return Ok(());
    }
    let mut trash = store.entries(Area::Trash)?;
    trash.retain(|entry| oids.contains(&entry.oid));
    store.restore_from_trash(&restorable(store, &trash)?)?;
    // A gc may have emptied the trash meanwhile.
    let stored = store.objects().stat(&trash.iter().map(|entry| entry.oid).collect::<Vec<_>>())?;
    Ok(store.expiries().forget(stored.into_iter().flatten().map(|entry| entry.oid))?)
}

/// Brings the whole trash back, and returns what it restored.
pub fn restore_all(repository: &Repository<'_>, mode: Mode, progress: Progress<'_>) -> Result<Vec<Entry>> {
    let store = repository.store()?;
    let entries = restorable(store, &store.entries(Area::Trash)?)?;
    if mode == Mode::Apply && !entries.is_empty() {
        let lock = store.begin_operation(repository.actor, Intent::Repair)?;
        restore(store, &*lock, &entries, progress)?;
    }
    Ok(entries)
}
