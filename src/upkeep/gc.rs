//! gc: objects that no pointer refers to go to the trash, and old trash is deleted.
//!
//! # Why gc cannot lose a concurrent push
//!
//! A push stores its objects first and its commits second, so for a while nothing refers to its objects. Those that the
//! store has already are not even uploaded. Therefore gc goes by age as well as by pointers:
//!
//! - An upload makes an object new. So does a *claim*, which the store records whenever it tells an upload batch or the
//!   push hook that it has an object.
//! - gc fixes its *cutoff*, the start of the run minus the grace period, before it reads any history. It removes only
//!   objects that no pointer refers to and that are older than the cutoff.
//! - The long search for pointers holds no lock, so its result is only a list of candidates. gc then takes the
//!   operation lock, which blocks uploads and claims, and reads the claims and each candidate's age again.
//!
//! So if a push uploads or claims an object before gc has the lock, the object is too new and stays. If it comes
//! later, it waits for gc, finds the object missing and uploads it again. Both hold as long as a push takes less time
//! than the grace period.
//!
//! The trash is a second line of defense. It is kept for another grace period, and gc restores whatever a pointer has
//! come to refer to, unless it has expired. `neighbors.rs` covers pointers in other repositories.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Result, bail};
use jiff::Timestamp;

use super::neighbors::Neighbors;
use super::repository::{Mode, Progress, Repository};
use super::trash::{self, Claims};
use crate::object::Oid;
use crate::repo::pointer::{self, UnknownKeys};
use crate::store::{Area, Entry, Intent, Store};

pub struct Options {
    /// Objects and trash that are newer than this stay.
    pub grace: Duration,
    /// Go on even where some pointers may be out of sight.
    pub force: bool,
    pub mode: Mode,
}

/// What gc did, or would do.
#[derive(Default)]
pub struct Changes {
    pub trashed: Vec<Entry>,
    pub restored: Vec<Entry>,
    pub deleted: Vec<Entry>,
}

pub fn run(
    repository: &Repository<'_>,
    options: &Options,
    neighbors: &mut Neighbors,
    progress: Progress<'_>,
) -> Result<Changes> {
    let cutoff = neighbors.run_started - options.grace;
    let store = repository.store()?;
    if options.mode == Mode::Apply {
        store.remove_expired_partial_uploads();
    }
    let (objects, trash) = (store.entries(Area::Objects)?, store.entries(Area::Trash)?);
    if objects.is_empty() && trash.is_empty() {
        prune_receipts(store, options.mode)?;
        return Ok(Changes::default());
    }

    let old_objects: Vec<Entry> = objects.into_iter().filter(|entry| entry.modified <= cutoff).collect();
    let mut needed = referenced_objects(repository, options)?;
    let mut expired = expired_trash(repository, &trash)?;
    let is_at_risk = |oid: &Oid| !needed.contains(oid) || expired.contains(oid);
    let at_risk: Vec<Oid> = old_objects.iter().chain(&trash).map(|entry| entry.oid).filter(is_at_risk).collect();
    if !at_risk.is_empty() {
        neighbors.read_around(repository)?;
        needed.extend(at_risk.into_iter().filter(|&oid| neighbors.is_borrowed(oid)));
        expired.retain(|&oid| !neighbors.is_borrowed(oid));
    }

    let claims = Claims::read(store, cutoff)?;
    let mut changes = plan_for_trash(store, trash, &(&needed - &expired), cutoff)?;
    let is_garbage = |entry: &Entry| !needed.contains(&entry.oid) && !claims.current.contains(&entry.oid);
    changes.trashed = old_objects.into_iter().filter(is_garbage).collect();

    let removes_anything = !changes.trashed.is_empty() || !changes.deleted.is_empty();
    if removes_anything
        && !options.force
        && let Some(doubt) = neighbors.doubt(&repository.repo)
    {
        bail!("{doubt}; use --force to go on");
    }
    if options.mode == Mode::DryRun {
        return Ok(changes);
    }

    let needs_lock = !changes.trashed.is_empty() || !changes.restored.is_empty() || !claims.expired.is_empty();
    if needs_lock {
        let lock = store.begin_operation(repository.actor, Intent::CollectGarbage)?;
        trash::restore(store, &*lock, &changes.restored, &|_, _| {})?;
        changes.trashed = trash::move_if_still_old(store, &*lock, &changes.trashed, cutoff, progress)?;
    }
    // This needs no lock: a push that brings an object back from the trash checks that it has arrived.
    store.delete(&changes.deleted, Area::Trash)?;
    prune_receipts(store, options.mode)?;
    Ok(changes)
}

/// The receipts of an object in the trash stay, because it may come back.
fn prune_receipts(store: &Store, mode: Mode) -> Result<()> {
    if mode == Mode::DryRun {
        return Ok(());
    }
    Ok(store.receipts().prune(|| {
        let entries = [store.entries(Area::Objects)?, store.entries(Area::Trash)?].concat();
        Ok(entries.iter().map(|entry| entry.oid).collect())
    })?)
}

/// The objects that any pointer in this repository's object database refers to, reachable or not.
fn referenced_objects(repository: &Repository<'_>, options: &Options) -> Result<HashSet<Oid>> {
    let git = repository.repo.git();
    if !options.force
        && let Some(kind) = git.incompleteness()?
    {
        bail!("this repository is {kind}, so pointers may be out of sight; use --force to go on");
    }
    let pointers = pointer::all(&git, UnknownKeys::Allowed)?;
    if !options.force && pointers.is_empty() {
        bail!("there are objects but no pointers, so the history may be kept elsewhere; use --force to go on");
    }
    Ok(pointers.into_values().map(|object| object.oid).collect())
}

/// The objects in the trash that have expired and are still at no tip. History points to them, but does not need them.
fn expired_trash(repository: &Repository<'_>, trash: &[Entry]) -> Result<HashSet<Oid>> {
    let records = if trash.is_empty() { Default::default() } else { repository.store()?.expiries().all()? };
    let mut expired: HashSet<Oid> =
        trash.iter().map(|entry| entry.oid).filter(|oid| records.contains_key(oid)).collect();
    if !expired.is_empty() {
        for object in repository.repo.git().current_objects()?.keys() {
            expired.remove(&object.oid);
        }
    }
    Ok(expired)
}

/// Decides which trash to restore and which to delete.
fn plan_for_trash(store: &Store, trash: Vec<Entry>, needed: &HashSet<Oid>, cutoff: Timestamp) -> Result<Changes> {
    let mut changes = Changes::default();
    let mut needed_again = Vec::new();
    for entry in trash {
        let is_old = entry.modified <= cutoff;
        let is_needed = needed.contains(&entry.oid);
        if is_needed {
            needed_again.push(entry);
        }
        // Trash that is needed may be the only valid copy, even if the store has a file of that name.
        if is_old && (!is_needed || store.has_valid_copy(entry.oid)?) {
            changes.deleted.push(entry);
        }
    }
    changes.restored = trash::restorable(store, &needed_again)?;
    Ok(changes)
}
