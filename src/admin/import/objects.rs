//! An import's LFS objects, from the mirror into the store.

use std::collections::HashSet;
use std::fs::{self, File};

use anyhow::Result;

use crate::admin::output::{warn, with_progress};
use crate::expiry;
use crate::object::Object;
use crate::purged::{Purge, Records};
use crate::repo::git::Git;
use crate::store::{self, Store};
use crate::sync::Mirror;

/// What has become of the source's objects.
pub struct Copied {
    /// How many of the source's objects the store has now.
    pub stored: usize,
    /// How many are old versions that have expired, here or at the source.
    pub expired: usize,
    /// How many were purged, here or at the source.
    pub purged: usize,
    /// Those that could not be had, each with a path.
    pub missing: Vec<(Object, String)>,
}

/// `git` reads the mirror. If `may_be_stale`, there may be clones that lack the new objects.
pub fn copy(mirror: &Mirror, git: &Git, store: &Store, may_be_stale: bool) -> Result<Copied> {
    let mut wanted = mirror.objects()?;
    let total = wanted.len();
    let objects: Vec<Object> = wanted.iter().map(|(object, _)| *object).collect();
    // No commit points to them yet, so the claim keeps them from gc.
    let claimed = objects.iter().zip(store.objects().claim(&objects)?);
    let stored: HashSet<&Object> = claimed.filter_map(|(object, is_stored)| is_stored.then_some(object)).collect();
    leave_out(mirror, &mut wanted, |object| stored.contains(object))?;

    let records = store.purges().all()?;
    let mut purged = leave_out(mirror, &mut wanted, |object| records.contains_key(&object.oid))?;
    // What has expired here is not fetched again, unless a tip needs it.
    let (current, expired_here) = (git.current_objects()?, store.expiries().all()?);
    let has_expired_here =
        |object: &Object| expired_here.get(&object.oid).is_some_and(|record| record.size == object.size);
    let mut expired =
        leave_out(mirror, &mut wanted, |object| has_expired_here(object) && !current.contains_key(object))?;
    if let Err(error) = mirror.fetch_objects() {
        warn(error);
    }

    let arrived: Vec<_> = wanted.iter().map(|(object, _)| object.oid).collect();
    if may_be_stale {
        store.receipts().track(&arrived);
    }
    let outcome = put_all(mirror, wanted, store);
    store.destroy_if_purged(|oid| !records.contains_key(oid))?;
    let mut missing = outcome?;
    let lacking: HashSet<_> = missing.iter().map(|(object, _)| object.oid).collect();
    let revived = arrived.into_iter().filter(|oid| expired_here.contains_key(oid) && !lacking.contains(oid));
    store.expiries().forget(revived)?;

    let expired_there = mirror.expiries()?;
    let mut purged_there = Records::new();
    for &(Object { oid, .. }, _) in &missing {
        if let Some(record) = expired_there.get(&oid).filter(|record| record.rule == expiry::PURGE) {
            let reason = Some("purged at the source of an import".to_owned());
            purged_there.insert(oid, Purge { oid, purged_at: record.expired_at, reason });
        }
    }
    store.purges().add(&purged_there)?;
    purged += missing.extract_if(.., |(object, _)| purged_there.contains_key(&object.oid)).count();

    let is_old_version = |object: &Object| expired_there.contains_key(&object.oid) && !current.contains_key(object);
    let old_versions: Vec<_> = missing.extract_if(.., |(object, _)| is_old_version(object)).collect();
    store.expiries().add(old_versions.iter().map(|(object, _)| &expired_there[&object.oid]))?;
    expired += old_versions.len();
    Ok(Copied { stored: total - expired - purged - missing.len(), expired, purged, missing })
}

/// Takes some objects out of `wanted`, and keeps the mirror from fetching them. Returns how many they were.
fn leave_out(mirror: &Mirror, wanted: &mut Vec<(Object, String)>, test: impl Fn(&Object) -> bool) -> Result<usize> {
    let before = wanted.len();
    for (object, _) in wanted.extract_if(.., |(object, _)| test(object)) {
        leave_placeholder(mirror, object)?;
    }
    Ok(before - wanted.len())
}

/// Returns the objects of which the mirror has no valid copy.
fn put_all(mirror: &Mirror, objects: Vec<(Object, String)>, store: &Store) -> Result<Vec<(Object, String)>> {
    let total = objects.iter().map(|(object, _)| object.size).fold(0, u64::saturating_add);
    with_progress("Checking and storing LFS objects", |progress| {
        let (mut missing, mut no_room) = (Vec::new(), None);
        for (object, path) in objects {
            let file = File::open(mirror.file(object)).ok();
            let file = file.filter(|file| file.metadata().is_ok_and(|metadata| metadata.len() == object.size));
            match file.map(|mut file| store.objects().put(object, &mut file)) {
                Some(Ok(())) => leave_placeholder(mirror, object)?,
                None | Some(Err(store::Error::Mismatch(_) | store::Error::Incomplete(_) | store::Error::Source(_))) => {
                    missing.push((object, path));
                }
                // Smaller ones may still fit, and each that is stored frees its copy in the mirror.
                Some(Err(error @ store::Error::Full(_))) => no_room = Some(error),
                Some(Err(error)) => return Err(error.into()),
            }
            progress(object.size, total);
        }
        no_room.map_or(Ok(missing), |error| Err(error.into()))
    })
}

/// Both clients skip an object whose file has the right size. An empty sparse file does that without using any space.
fn leave_placeholder(mirror: &Mirror, object: Object) -> Result<()> {
    let file = mirror.file(object);
    fs::create_dir_all(file.parent().unwrap_or(&file))?;
    // git-lfs may have made the file a hard link to a local source's, so it must not be truncated.
    let _ = fs::remove_file(&file);
    Ok(File::create_new(file)?.set_len(object.size)?)
}
