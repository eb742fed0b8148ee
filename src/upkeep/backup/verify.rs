//! Checking a backup: the hash of every file, and that each snapshot has all that it needs.
//!
//! A corrupt file of a pool is set aside, so that the next backup copies it again.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Error, Result, bail};

use super::directory::Backup;
use super::objects::describe_absent;
use super::packs::Packs;
use super::purges::Log;
use super::refs::Refs;
use super::saved::{List, Saved};
use super::snapshot::{Member, Snapshot, Snapshots};
use super::tree::{self, Tree};
use crate::object::Oid;
use crate::purged::Records;
use crate::upkeep::fsck::Share;
use crate::upkeep::repository::Progress;

pub struct Verified {
    pub objects: usize,
    pub snapshots: usize,
    pub faults: Vec<String>,
}

pub fn run(backup: &Backup, progress: Progress<'_>) -> Result<Verified> {
    let (oids, snapshots) = (backup.list_objects(&Share::ALL)?, Snapshots::of(backup)?);
    let pools = [backup.check_objects(&oids, progress), check_packs(backup)?].concat();
    let (log, of_log) = match Log::read(backup, None) {
        Ok(log) => (log, Vec::new()),
        Err(error) => (Log::default(), vec![format!("{error:#}")]),
    };
    let faults = [pools, of_log, snapshots.unreadable, check_snapshots(backup, &snapshots.all, &log)].concat();
    Ok(Verified { objects: oids.len(), snapshots: snapshots.all.len(), faults })
}

/// For the nightly check: hashes a share of the LFS objects, and of the snapshots' own files. With the last share come
/// git's packs. Returns the faults.
///
/// That an older snapshot lacks an object is not worth a fault each night, because nothing may be able to mend it.
pub fn check_share(backup: &Backup, share: &Share, progress: Progress<'_>) -> Result<Vec<String>> {
    let (mut faults, snapshots) =
        (backup.check_objects(&backup.list_objects(share)?, progress), Snapshots::of(backup)?);
    for snapshot in snapshots.all.iter().filter(|snapshot| share.contains(tree::hash(snapshot.id.as_bytes()))) {
        let trees = snapshot.repositories.iter().map(|member| snapshot.tree_of(member)).chain([snapshot.host_tree()]);
        let errors = trees.filter_map(|tree| tree.and_then(|tree| check_tree(&tree)).err());
        faults.extend(errors.map(|error| format!("{error:#}; put a copy in its place, or remove that snapshot")));
    }
    if share.is_last() {
        faults.extend(check_packs(backup)?);
        faults.extend(snapshots.unreadable.iter().map(|cause| format!("{cause}; if it is lost, remove its directory")));
    }
    Ok(faults)
}

/// A fault that many snapshots have gets one line.
fn check_snapshots(backup: &Backup, snapshots: &[Snapshot], log: &Log) -> Vec<String> {
    let mut checker = Checker { backup, log, purged_anywhere: log.anywhere(), known: Known::default() };
    let mut faults = BTreeMap::<String, Vec<&str>>::new();
    let recent = &snapshots[snapshots.iter().rposition(|snapshot| snapshot.is_whole).unwrap_or(0)..];
    let present: HashSet<&String> =
        recent.iter().flat_map(|last| &last.repositories).map(|member| &member.lineage).collect();
    let is_complete = recent.iter().all(|last| last.failed.is_empty());
    let is_gone = |member: &Member| is_complete && !present.contains(&member.lineage);
    for snapshot in snapshots {
        let mut add = |what: &str, outcome: Result<()>| {
            if let Err(error) = outcome {
                faults.entry(format!("{what}: {error:#}")).or_default().push(&snapshot.id);
            }
        };
        add("the host's files", snapshot.host_tree().and_then(|tree| check_tree(&tree)));
        for member in &snapshot.repositories {
            add(member.identity.name.as_str(), checker.check(snapshot, member, is_gone(member)));
        }
    }
    let describe = |(fault, ids): (String, Vec<&str>)| match ids[..] {
        [first, .., last] => format!("{} snapshots from {first} to {last}, {fault}", ids.len()),
        _ => format!("snapshot {}, {fault}", ids[0]),
    };
    faults.into_iter().map(describe).collect()
}

fn check_packs(backup: &Backup) -> Result<Vec<String>> {
    let mut faults = Vec::new();
    for packs in Packs::all(backup) {
        let view = packs.view_to_read(&Refs::none())?;
        for pack in view.git.corrupt_packs(&packs.directory())? {
            faults.push(backup.set_aside_corrupt(&[&pack, &pack.with_extension("idx")]));
        }
    }
    Ok(faults)
}

fn check_tree(tree: &Tree) -> Result<()> {
    tree.below("").try_for_each(|(path, _)| tree.check(path))
}

/// The outcomes for the lists of objects and the histories that have been checked, by the hashes of their files. A
/// repository that has not changed has the same ones in each snapshot.
#[derive(Default)]
struct Known(BTreeMap<Vec<Option<Oid>>, Result<(), String>>);

impl Known {
    /// The outcome may also depend on the objects that were `purged`.
    fn check(&mut self, tree: &Tree, paths: &[&str], purged: &[Oid], check: impl FnOnce() -> Result<()>) -> Result<()> {
        let files = paths.iter().map(|path| tree.hash_of(path));
        let key = files.chain([None]).chain(purged.iter().copied().map(Some)).collect();
        let outcome = self.0.entry(key).or_insert_with(|| check().map_err(|error| format!("{error:#}")));
        outcome.clone().map_err(Error::msg)
    }
}

/// What the checks of all repositories in all snapshots share.
struct Checker<'a> {
    backup: &'a Backup,
    log: &'a Log,
    purged_anywhere: Records,
    known: Known,
}

impl Checker<'_> {
    fn check(&mut self, snapshot: &Snapshot, member: &Member, is_gone: bool) -> Result<()> {
        let Self { backup, log, purged_anywhere, known } = self;
        let saved = Saved::open(snapshot, member)?;
        check_tree(&saved.tree)?;
        known.check(&saved.tree, &["HEAD", "packed-refs", "shallow"], &[], || {
            let packs = Packs { backup, format: saved.details.object_format };
            let view = packs.view_to_read(&Refs::from_tree(&saved.tree)?)?;
            view.git.output(&["rev-list", "--all", "--objects", "--quiet"], "").map(drop)
        })?;
        // The administrator may have deleted a purged object here too, and cannot purge a repository that is gone.
        let mut purged = Vec::from_iter(log.of(&saved)?.into_keys());
        if is_gone {
            purged.extend(purged_anywhere.keys());
        }
        known.check(&saved.tree, &List::ALL.map(List::path), &purged, || {
            let mut borrowed = saved.objects(List::Borrowed)?;
            borrowed.retain(|oid| !purged_anywhere.contains_key(oid));
            let mut lacking = [saved.objects(List::Own)?, borrowed].concat();
            lacking.retain(|oid| backup.object_size(*oid).is_none() && !purged.contains(oid));
            describe_absent(&lacking).map_or(Ok(()), |fault| bail!(fault))
        })
    }
}
