//! Dropping old snapshots, and then what only they needed.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use jiff::Timestamp;

use super::directory::Backup;
use super::packs::{Histories, ObjectFormat, Packs};
use super::refs::Refs;
use super::saved::{List, Saved};
use super::snapshot::{Member, Snapshot, Snapshots};
use crate::object::Oid;
use crate::repo::RepoName;
use crate::upkeep::fsck::Share;

/// What was dropped, and what was spared.
#[derive(Default)]
pub struct Pruned {
    pub dropped: Vec<String>,
    /// The old snapshots that stay, each with the repositories whose last one it is.
    pub spared: BTreeMap<String, BTreeSet<RepoName>>,
    /// How many LFS objects were removed, and their bytes.
    pub objects: usize,
    pub bytes: u64,
    pub warnings: Vec<String>,
}

/// Whether to look for unused files even if no snapshot is dropped, as after one was removed by hand.
#[derive(Clone, Copy, PartialEq)]
pub enum Sweep {
    IfDropped,
    Always,
}

pub fn run(backup: &Backup, keep: Duration, sweep: Sweep) -> Result<Pruned> {
    let snapshots = Snapshots::of(backup)?;
    if let Some(cause) = snapshots.unreadable.first() {
        bail!("no snapshot was dropped, because {cause}; if it is lost, remove its directory");
    }
    let cutoff = Timestamp::now() - keep;
    let mut pruned = Pruned { spared: last_snapshots(&snapshots), ..Pruned::default() };
    let last_whole = snapshots.last_whole().map(|snapshot| snapshot.number);
    let newest = snapshots.all.last().map(|snapshot| snapshot.number);
    let (mut doomed, kept): (Vec<Snapshot>, Vec<Snapshot>) = snapshots.all.into_iter().partition(|snapshot| {
        let is_needed =
            pruned.spared.contains_key(&snapshot.id) || [last_whole, newest].contains(&Some(snapshot.number));
        snapshot.time < cutoff && !is_needed
    });
    let is_news = |snapshot: &Snapshot| snapshot.time < cutoff && Some(snapshot.number) != newest;
    pruned.spared.retain(|id, _| kept.iter().any(|snapshot| snapshot.id == *id && is_news(snapshot)));
    if doomed.is_empty() && sweep == Sweep::IfDropped {
        return Ok(pruned);
    }

    let mut needs = Needs::of(&kept).context("no snapshot was dropped")?;
    for snapshot in &mut doomed {
        snapshot.withdraw(backup)?;
        pruned.dropped.push(snapshot.id.clone());
    }
    backup.clear_temporary()?;
    for oid in backup.list_objects(&Share::ALL)?.into_iter().filter(|oid| !needs.objects.contains(oid)) {
        pruned.objects += 1;
        pruned.bytes += backup.object_size(oid).unwrap_or(0);
        backup.remove_object(oid)?;
    }
    for packs in Packs::all(backup) {
        // This rewrites all of git's data, and a copy off the site must then fetch it again. So it is done only once in
        // the time for which snapshots are kept.
        let is_old = |pack: &_| fs::metadata(pack).is_ok_and(|file| file.mtime() <= cutoff.as_second());
        if packs.list()?.iter().any(is_old) {
            // This needs room and a whole history, which the rest does not.
            if let Err(error) = packs.keep_only(needs.histories.remove(&packs.format).unwrap_or_default()) {
                pruned.warnings.push(format!("git's unused objects stay in the backup: {error:#}"));
            }
        }
    }
    backup.clear_temporary()?;
    Ok(pruned)
}

/// For each snapshot, the repositories whose last one it is, or their last one without faults.
fn last_snapshots(snapshots: &Snapshots) -> BTreeMap<String, BTreeSet<RepoName>> {
    let mut last = BTreeMap::new();
    for (snapshot, Member { identity, lineage, has_faults, .. }) in snapshots.members() {
        last.entry((lineage, false)).or_insert((snapshot, &identity.name));
        if !has_faults {
            last.entry((lineage, true)).or_insert((snapshot, &identity.name));
        }
    }
    let mut spared: BTreeMap<String, BTreeSet<RepoName>> = BTreeMap::new();
    for (snapshot, name) in last.into_values() {
        spared.entry(snapshot.id.clone()).or_default().insert(name.clone());
    }
    spared
}

/// What some snapshots need of the pools.
#[derive(Default)]
struct Needs {
    objects: HashSet<Oid>,
    histories: BTreeMap<ObjectFormat, Histories>,
}

impl Needs {
    fn of(snapshots: &[Snapshot]) -> Result<Self> {
        let (mut needs, mut lists_read) = (Self::default(), HashSet::new());
        for snapshot in snapshots {
            for member in &snapshot.repositories {
                let saved = Saved::open(snapshot, member)?;
                for list in List::ALL {
                    if lists_read.insert(saved.tree.hash_of(list.path())) {
                        needs.objects.extend(saved.objects(list)?);
                    }
                }
                let refs = Refs::from_tree(&saved.tree)?;
                let histories = needs.histories.entry(saved.details.object_format).or_default();
                histories.entry(refs.shallow.clone()).or_default().extend(refs.tips().into_iter().map(str::to_owned));
            }
        }
        Ok(needs)
    }
}
