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
//! come to refer to, unless it has expired. `needs/` covers pointers in other repositories.
//!
//! gc must work on a full disk, so it deletes before any write that has to succeed.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use anyhow::{Result, bail};
use jiff::Timestamp;

use super::needs::{Needs, Run};
use super::repository::{Mode, Progress, Repository};
use super::trash::{self, Claims};
use crate::object::Oid;
use crate::repo::pointer::{self, UnknownKeys};
use crate::store::{Area, Entry, Intent, Store};

/// How to run gc.
pub struct Options {
    /// Objects and trash that are newer than this stay.
    pub grace: Duration,
    /// Go on even where some pointers may be out of sight.
    pub force: bool,
    /// Refuse a repository whose own pointers may be out of sight only once there is something to remove.
    pub is_nightly: bool,
}

/// What gc did, or would do.
#[derive(Default)]
pub struct Changes {
    pub trashed: Vec<Entry>,
    pub restored: Vec<Entry>,
    pub deleted: Vec<Entry>,
    /// The lengths of the unfinished uploads that were removed.
    pub abandoned_uploads: Vec<u64>,
    pub kept: Kept,
}

/// What no ref of the repository leads to, and stays all the same.
#[derive(Default)]
pub struct Kept {
    /// By the name of another repository that needs them.
    pub for_others: BTreeMap<String, Vec<Entry>>,
    /// Their pointers are in commits that git has not pruned.
    pub for_git: Vec<Entry>,
    /// Uploaded or claimed within the grace period.
    pub recent: Vec<Entry>,
    pub trash: Vec<Entry>,
    /// The lengths of the unfinished uploads that are under way or recent.
    pub uploads: Vec<u64>,
}

/// The objects that the pointers in a repository's object database refer to.
struct Referenced {
    by_refs: HashSet<Oid>,
    /// Whether a ref leads to the pointer or not.
    all: HashSet<Oid>,
    /// Why there may be more.
    doubt: Option<String>,
}

/// What gc is going to do.
pub struct Plan {
    pub changes: Changes,
    cutoff: Timestamp,
    has_expired_claims: bool,
}

/// Removes the unfinished uploads that were abandoned. This is safe whatever history says, so it comes before the plan,
/// and frees space even where that fails.
pub fn sweep_uploads(repository: &Repository<'_>, options: &Options, run: &Run, mode: Mode) -> Result<Changes> {
    let (store, cutoff) = (repository.store()?, run.started - options.grace);
    let (abandoned_uploads, uploads) = store.sweep_unfinished_uploads(cutoff, mode == Mode::Apply)?;
    Ok(Changes { abandoned_uploads, kept: Kept { uploads, ..Kept::default() }, ..Changes::default() })
}

/// Adds what is due to the outcome of `sweep_uploads`, and changes nothing.
pub fn plan(repository: &Repository<'_>, options: &Options, run: &mut Run, swept: Changes) -> Result<Plan> {
    let (store, cutoff) = (repository.store()?, run.started - options.grace);
    let mut plan = Plan { changes: swept, cutoff, has_expired_claims: false };
    let (mut objects, trash) = (store.entries(Area::Objects)?, store.entries(Area::Trash)?);
    if objects.is_empty() && trash.is_empty() {
        return Ok(plan);
    }
    let referenced = referenced_objects(repository, options)?;
    let claims = Claims::read(store, cutoff)?;
    plan.has_expired_claims = !claims.expired.is_empty();
    objects.retain(|entry| !referenced.by_refs.contains(&entry.oid));
    if objects.is_empty() && trash.is_empty() {
        return Ok(plan);
    }

    let (needs, changes) = (run.needs_of(repository)?, &mut plan.changes);
    for entry in objects {
        let list = match needs.user_of(entry.oid) {
            Some(user) => changes.kept.for_others.entry(user).or_default(),
            None if referenced.all.contains(&entry.oid) => &mut changes.kept.for_git,
            None if entry.modified > cutoff || claims.current.contains(&entry.oid) => &mut changes.kept.recent,
            None => &mut changes.trashed,
        };
        list.push(entry);
    }
    let needed = needed_trash(repository, &trash, &referenced, &needs)?;
    plan_for_trash(store, trash, &needed, cutoff, changes)?;
    let removes_anything = !changes.trashed.is_empty() || !changes.deleted.is_empty();
    if let Some(doubt) = referenced.doubt.or_else(|| needs.doubt()).filter(|_| removes_anything && !options.force) {
        bail!("{doubt}; use --force to go on");
    }
    Ok(plan)
}

/// Returns what was done. An object that was uploaded or claimed since the plan stays.
pub fn apply(repository: &Repository<'_>, plan: Plan, progress: Progress<'_>) -> Result<Changes> {
    let (store, mut changes) = (repository.store()?, plan.changes);
    // This needs no lock: a push that brings an object back from the trash checks that it has arrived.
    store.delete(&changes.deleted, Area::Trash)?;
    if !changes.trashed.is_empty() || !changes.restored.is_empty() || plan.has_expired_claims {
        let lock = store.begin_operation(repository.actor, Intent::CollectGarbage)?;
        trash::restore(store, &*lock, &changes.restored, &|_, _| {})?;
        changes.trashed = trash::move_if_still_old(store, &*lock, &changes.trashed, plan.cutoff, progress)?;
    }
    // The receipts of an object in the trash stay, because it may come back.
    store.receipts().prune(|| {
        let entries = [store.entries(Area::Objects)?, store.entries(Area::Trash)?].concat();
        Ok(entries.iter().map(|entry| entry.oid).collect())
    })?;
    Ok(changes)
}

fn referenced_objects(repository: &Repository<'_>, options: &Options) -> Result<Referenced> {
    let git = repository.repo.git();
    let check = |doubt: Option<String>| match doubt {
        Some(doubt) if !options.force && !options.is_nightly => bail!("{doubt}; use --force to go on"),
        doubt => Ok(doubt),
    };
    let incomplete =
        check(git.incompleteness()?.map(|kind| format!("this repository is {kind}, so pointers may be out of sight")))?;
    let [by_refs, by_others] = pointer::by_reachability(&git, UnknownKeys::Allowed)?
        .map(|pointers| pointers.into_values().map(|object| object.oid).collect::<HashSet<Oid>>());
    let all = &by_refs | &by_others;
    let empty = check(
        all.is_empty().then(|| "there are objects but no pointers, so the history may be kept elsewhere".into()),
    )?;
    Ok(Referenced { by_refs, all, doubt: incomplete.or(empty) })
}

/// The objects in the trash that must come back. For one that has expired, it is not enough that history points to it.
fn needed_trash(
    repository: &Repository<'_>,
    trash: &[Entry],
    referenced: &Referenced,
    needs: &Needs<'_>,
) -> Result<HashSet<Oid>> {
    let records = if trash.is_empty() { Default::default() } else { repository.store()?.expiries().all()? };
    let mut current = HashSet::new();
    if trash.iter().any(|entry| records.contains_key(&entry.oid)) {
        current.extend(repository.repo.git().current_objects()?.keys().map(|object| object.oid));
    }
    let is_needed = |&oid: &Oid| {
        if records.contains_key(&oid) {
            current.contains(&oid) || needs.forbids_expiry(oid)
        } else {
            referenced.all.contains(&oid) || needs.user_of(oid).is_some()
        }
    };
    Ok(trash.iter().map(|entry| entry.oid).filter(is_needed).collect())
}

/// Decides which trash to restore, to delete and to leave.
fn plan_for_trash(
    store: &Store,
    trash: Vec<Entry>,
    needed: &HashSet<Oid>,
    cutoff: Timestamp,
    changes: &mut Changes,
) -> Result<()> {
    let mut needed_again = Vec::new();
    for entry in trash {
        let is_old = entry.modified <= cutoff;
        let is_needed = needed.contains(&entry.oid);
        if is_needed {
            needed_again.push(entry);
        } else if !is_old {
            changes.kept.trash.push(entry);
        }
        // Trash that is needed may be the only valid copy, even if the store has a file of that name.
        if is_old && (!is_needed || store.has_valid_copy(entry.oid)?) {
            changes.deleted.push(entry);
        }
    }
    changes.restored = trash::restorable(store, &needed_again)?;
    Ok(())
}
