//! gc: objects that no pointer names go to the trash, and old trash goes for good.
//!
//! The long search runs with no lock. Only the moving is done under the operation lock, and each object's
//! age is read again there, so whatever a push has uploaded or claimed meanwhile stays.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use anyhow::{Result, bail};
use jiff::Timestamp;

use super::neighbors::Neighbors;
use super::{Progress, Session};
use crate::object::Oid;
use crate::repo::pointer::{self, UnknownKeys};
use crate::store::{self, Area, Entry, Integrity, Intent, Store};

/// How many objects are moved between two looks at the lock.
const STEP: usize = 100;

#[derive(Default)]
pub struct Collected {
    pub trashed: Vec<Entry>,
    pub restored: Vec<Entry>,
    pub deleted: Vec<Entry>,
}

impl Session {
    pub fn gc(
        &self,
        grace: Duration,
        force: bool,
        dry_run: bool,
        neighbors: &mut Neighbors,
        progress: Progress<'_>,
    ) -> Result<Collected> {
        let cutoff = neighbors.run_started - grace;
        let store = self.store()?;
        let (objects, trash) = (store.entries(Area::Objects)?, store.entries(Area::Trash)?);
        if objects.is_empty() && trash.is_empty() {
            return Ok(Collected::default());
        }
        let mut named = self.named_objects(force)?;
        let old_objects = objects.iter().filter(|entry| entry.modified <= cutoff);
        let at_risk: Vec<Oid> =
            old_objects.chain(&trash).map(|entry| entry.oid).filter(|oid| !named.contains(oid)).collect();
        if !at_risk.is_empty() {
            neighbors.read_around(&self.config, &self.caller.root, &self.repo)?;
            named.extend(at_risk.into_iter().filter(|&oid| neighbors.is_borrowed(oid)));
        }
        let (wanted, unnamed): (Vec<Entry>, Vec<Entry>) =
            trash.into_iter().partition(|entry| named.contains(&entry.oid));
        let (old_claims, claimed) = claims(store, cutoff)?;
        let is_garbage =
            |entry: &Entry| entry.modified <= cutoff && !named.contains(&entry.oid) && !claimed.contains(&entry.oid);
        // A pointer may have come after its object went to the trash.
        let restored = restorable(store, &wanted)?;
        let mut deleted: Vec<_> = unnamed.into_iter().filter(|entry| entry.modified <= cutoff).collect();
        // Named trash may be the only sound copy.
        for entry in wanted.into_iter().filter(|entry| entry.modified <= cutoff) {
            deleted.extend((store.check_integrity(entry.oid, &|_| {})? == Integrity::Valid).then_some(entry));
        }
        let mut plan = Collected { trashed: objects.into_iter().filter(is_garbage).collect(), deleted, restored };
        let removes_anything = !plan.trashed.is_empty() || !plan.deleted.is_empty();
        if !force
            && removes_anything
            && let Some(doubt) = neighbors.doubt(&self.repo)
        {
            bail!("{doubt}; use --force to go on");
        }
        if dry_run {
            return Ok(plan);
        }
        if !(plan.trashed.is_empty() && plan.restored.is_empty() && old_claims.is_empty()) {
            self.carry_out(&mut plan, cutoff, progress)?;
        }
        // No writer looks into the trash, so this needs no lock.
        store.delete(&plan.deleted, Area::Trash)?;
        Ok(plan)
    }

    fn named_objects(&self, force: bool) -> Result<HashSet<Oid>> {
        let git = self.repo.git();
        if !force && let Some(kind) = git.incompleteness()? {
            bail!("this repository is {kind}, so pointers may be out of sight; use --force to go on");
        }
        let named: HashSet<_> =
            pointer::all(&git, UnknownKeys::Allowed)?.into_values().map(|object| object.oid).collect();
        if !force && named.is_empty() {
            bail!("there are objects but no pointers, so the history may be kept elsewhere; use --force to go on");
        }
        Ok(named)
    }

    fn carry_out(&self, plan: &mut Collected, cutoff: Timestamp, progress: Progress<'_>) -> Result<()> {
        let store = self.store()?;
        let held = store.begin_operation(self.user(), Intent::CollectGarbage)?;
        let mut claimed = HashSet::new();
        held.step(&mut || {
            let old;
            (old, claimed) = claims(store, cutoff)?;
            store.delete(&old, Area::Claims)?;
            store.restore_from_trash(&restorable(store, &plan.restored)?)
        })?;
        let candidates: Vec<_> =
            plan.trashed.drain(..).map(|entry| entry.oid).filter(|oid| !claimed.contains(oid)).collect();
        for chunk in candidates.chunks(STEP) {
            let moved = held.step(&mut || {
                let still_old: Vec<_> =
                    store.objects().stat(chunk)?.into_iter().flatten().filter(|e| e.modified <= cutoff).collect();
                plan.trashed.extend(&still_old);
                store.move_to_trash(&still_old)
            });
            if moved.is_err() {
                // The lock may have ended in the middle of the step, and a push have claimed one of these.
                let mut undone = store.entries(Area::Trash)?;
                undone.retain(|entry| chunk.contains(&entry.oid));
                store.restore_from_trash(&restorable(store, &undone)?)?;
            }
            moved?;
            progress(chunk.len() as u64, candidates.len() as u64);
        }
        Ok(())
    }

    /// Brings the trash back.
    pub fn restore(&self, dry_run: bool, progress: Progress<'_>) -> Result<Collected> {
        let store = self.store()?;
        let restored = restorable(store, &store.entries(Area::Trash)?)?;
        if !dry_run && !restored.is_empty() {
            let held = store.begin_operation(self.user(), Intent::Repair)?;
            for chunk in restored.chunks(STEP) {
                held.step(&mut || store.restore_from_trash(&restorable(store, chunk)?))?;
                progress(chunk.len() as u64, restored.len() as u64);
            }
        }
        Ok(Collected { restored, ..Collected::default() })
    }
}

/// The claims that have run out, and the objects of those that hold.
fn claims(store: &Store, cutoff: Timestamp) -> store::Result<(Vec<Entry>, HashSet<Oid>)> {
    let (old, fresh): (Vec<_>, Vec<_>) =
        store.entries(Area::Claims)?.into_iter().partition(|claim| claim.modified <= cutoff);
    Ok((old, fresh.into_iter().map(|claim| claim.oid).collect()))
}

/// The newest copy of each of these that the store lacks, by oid.
fn restorable(store: &Store, trash: &[Entry]) -> store::Result<Vec<Entry>> {
    let newest: BTreeMap<_, _> = trash.iter().map(|entry| (entry.oid, *entry)).collect();
    let stored = store.objects().stat(&newest.keys().copied().collect::<Vec<_>>())?;
    Ok(newest.into_values().zip(stored).filter(|(_, stored)| stored.is_none()).map(|(entry, _)| entry).collect())
}
