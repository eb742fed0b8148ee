//! Moving a repository's objects and locks between the disk and S3, with the operation lock on both.
//!
//! Nothing is deleted, and the switch comes last, so an interrupted run has only to be run again.

use std::collections::{BTreeSet, HashSet};

use super::S3;
use super::placement::{configured_url, has_data, moved, vanished};
use crate::config::Config;
use crate::object::Object;
use crate::parallel::in_parallel;
use crate::repo::{Repo, Root};
use crate::store::Store;
use crate::store::disk::Disk;
use crate::store::entry::{Area, Entry};
use crate::store::error::{Error, Result};
use crate::store::locks::Lock;
use crate::store::operation::Intent;
use crate::store::place::{Migrated, Place};

const THREADS: usize = 4;

/// How many objects are copied between two looks at the locks.
const STEP: usize = 64;

pub fn run(
    config: &Config,
    root: &Root,
    repo: &Repo,
    to: Place,
    actor: &str,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<Migrated> {
    let disk = Disk::open(repo, &config.storage)?;
    let url = match (to, configured_url(config, root, repo)?, disk.location()?) {
        (Place::S3, Some(wanted), Some(noted)) if wanted != noted => return Err(moved()),
        (Place::S3, None, _) => return Err(Error::Fault("set storage.url first".into())),
        (_, _, Some(url)) | (_, Some(url), None) => url,
        (Place::Disk, None, None) => return Ok(Migrated::default()),
    };
    let s3 = S3::at(url, config, repo)?;
    let store = |backend| Store { backend, ignore_case: config.locks.ignore_case };
    let (on_disk, in_s3) = (store(Box::new(disk)), store(Box::new(s3.clone())));
    let disk_lock = on_disk.begin(actor, Intent::Migrate)?;
    // Read again under the lock, which another migration may have had.
    let disk_is_live = s3.disk.location()?.is_none();
    let s3_is_live = s3.state()?.map(|state| !state.away);
    match (to, disk_is_live, s3_is_live) {
        (_, false, None) => return Err(vanished()),
        (Place::S3, false, Some(true)) | (Place::Disk, true, None | Some(false)) => return Ok(Migrated::default()),
        (Place::S3, false, Some(false)) => {
            return Err(Error::Fault(
                "a migration to a disk has begun, here or on another host; finish it with --to disk".into(),
            ));
        }
        (Place::S3, true, Some(false)) if !has_data(&*on_disk.backend)? && has_data(&s3)? => {
            return Err(Error::Fault(
                "this repository's LFS data is on another host's disk; migrate it from there".into(),
            ));
        }
        (_, _, None) => s3.found(true)?,
        _ => {}
    }
    let s3_lock = in_s3.begin(actor, Intent::Migrate)?;
    let step = |work: &mut dyn FnMut() -> Result<()>| disk_lock.step(&mut || s3_lock.step(work));
    let check = || step(&mut || Ok(()));
    let (source, target, target_is_live) = match to {
        Place::S3 => (&on_disk, &in_s3, s3.state()?.is_some_and(|state| !state.away)),
        Place::Disk => (&in_s3, &on_disk, disk_is_live),
    };

    check()?;
    let mut migrated = Migrated { moved: true, trash: source.entries(Area::Trash)?.len(), ..Migrated::default() };
    let entries = source.entries(Area::Objects)?;
    let total = entries.iter().map(|entry| entry.size).sum();
    for chunk in entries.chunks(STEP) {
        let outcomes =
            in_parallel(chunk, THREADS, |entry| copy_object(source, target, entry, &|done| progress(done, total)));
        for (entry, is_sound) in chunk.iter().zip(outcomes) {
            if is_sound? { migrated.objects.push(*entry) } else { migrated.damaged.push(entry.oid) }
        }
        check()?;
    }
    (migrated.locks, migrated.conflicts) = copy_locks(source, target, target_is_live, &check)?;

    // S3 changes first both ways, so a stop in between leaves a state that the same command finishes.
    let away = to == Place::Disk && !belongs_to_another(&s3.url, config, root, repo);
    step(&mut || s3.change_state(|state| Ok(std::mem::replace(&mut state.away, away) != away)))?;
    step(&mut || s3.disk.set_location((to == Place::S3).then_some(&s3.url)))?;
    Ok(migrated)
}

/// Whether this repository is a copy of one that is still here and goes on using these keys.
fn belongs_to_another(url: &str, config: &Config, root: &Root, repo: &Repo) -> bool {
    let name = config.storage.url.as_ref().and_then(|top| url.strip_prefix(top.as_str())?.strip_prefix('/'));
    name.and_then(|name| root.find(name.as_ref()).ok()).is_some_and(|other| other.dir != repo.dir)
}

/// Reads the copy back. False if the source is damaged, and the target has no sound copy either.
fn copy_object(source: &Store, target: &Store, entry: &Entry, progress: &(dyn Fn(u64) + Sync)) -> Result<bool> {
    let Entry { oid, size, .. } = *entry;
    if target.is_sound(oid, &|_| {})? == Some(true) {
        // It counts as new, like one that is copied, so no claim on the other side is lost.
        target.claim(&[Object { oid, size }])?;
    } else {
        let mut content =
            source.get(oid, 0)?.ok_or_else(|| Error::Fault(format!("object {oid} vanished meanwhile")))?;
        match target.put(Object { oid, size }, &mut content.reader) {
            Err(Error::Mismatch(_)) => return Ok(false),
            stored => stored?,
        }
        if target.is_sound(oid, &|_| {})? != Some(true) {
            return Err(Error::Fault(format!(
                "object {oid} did not come back as it was written; nothing was switched"
            )));
        }
    }
    progress(size);
    Ok(true)
}

/// Locks in a target that is in use stay, and win. Any others there are from an earlier stay, and go.
/// Returns how many were carried over, and those that lost.
fn copy_locks(
    source: &Store,
    target: &Store,
    target_is_live: bool,
    check: &dyn Fn() -> Result<()>,
) -> Result<(usize, Vec<Lock>)> {
    let (locks, stale) = (source.all_locks()?, if target_is_live { Vec::new() } else { target.all_locks()? });
    for number in locks.iter().chain(&stale).map(|lock| lock.id.shard()).collect::<BTreeSet<_>>() {
        check()?;
        target.backend.update_shard(number, &mut |there| {
            let before = there.clone();
            there.retain(|lock| stale.binary_search_by(|old| old.id.cmp(&lock.id)).is_err());
            let taken: HashSet<_> = there.iter().map(|lock| target.key(&lock.path)).collect();
            let fits = |lock: &&Lock| lock.id.shard() == number && !taken.contains(&target.key(&lock.path));
            there.extend(locks.iter().filter(fits).cloned());
            *there != before
        })?;
    }
    let there = target.all_locks()?;
    let has = |lock: &Lock| there.binary_search_by(|other| other.id.cmp(&lock.id)).is_ok_and(|at| there[at] == *lock);
    let (carried, lost): (Vec<_>, Vec<_>) = locks.into_iter().partition(has);
    let taken: HashSet<_> = there.iter().map(|lock| target.key(&lock.path)).collect();
    if !lost.iter().all(|lock| target_is_live && taken.contains(&target.key(&lock.path))) {
        return Err(Error::Fault("the locks did not come back as they were written; nothing was switched".into()));
    }
    Ok((carried.len(), lost))
}
