//! Checking a backup: the hash of every file, and that each snapshot has all that it needs.
//!
//! A corrupt file of a pool is set aside, so that the next backup copies it again.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Result, bail};

use super::directory::Backup;
use super::objects::THREADS;
use super::packs::{ObjectFormat, Packs};
use super::refs::Refs;
use super::saved::{List, Saved};
use super::snapshot::{Member, Snapshot, Snapshots};
use super::tree::Tree;
use crate::object::Oid;
use crate::parallel::in_parallel;
use crate::store::Integrity;
use crate::text::count;
use crate::upkeep::fsck::Share;
use crate::upkeep::repository::Progress;

pub struct Verified {
    pub objects: usize,
    pub snapshots: usize,
    pub faults: Vec<String>,
}

pub fn run(backup: &Backup, progress: Progress<'_>) -> Result<Verified> {
    let (oids, snapshots) = (backup.list_objects(&Share::ALL)?, Snapshots::of(backup)?);
    let pools = [check_objects(backup, &oids, progress), check_packs(backup)?].concat();
    let faults = [pools, snapshots.unreadable, check_snapshots(backup, &snapshots.all)].concat();
    Ok(Verified { objects: oids.len(), snapshots: snapshots.all.len(), faults })
}

/// For the nightly check: hashes a share of the LFS objects. With the last share come git's packs, and the files of each
/// repository's last snapshot. Returns the faults.
///
/// That an older snapshot is incomplete is not worth a fault each night, because nothing may be able to mend it.
pub fn check_share(backup: &Backup, share: &Share, progress: Progress<'_>) -> Result<Vec<String>> {
    let mut faults = check_objects(backup, &backup.list_objects(share)?, progress);
    if share.is_last() {
        faults.extend(check_packs(backup)?);
        let (snapshots, mut lineages) = (Snapshots::of(backup)?, BTreeSet::new());
        for (snapshot, member) in snapshots.members().filter(|(_, member)| lineages.insert(&member.lineage)) {
            let error = snapshot.tree_of(member).and_then(|tree| check_tree(&tree)).err();
            faults.extend(error.map(|error| format!("{error:#}; put a copy in its place, or remove that snapshot")));
        }
        faults.extend(snapshots.unreadable.iter().map(|cause| format!("{cause}; if it is lost, remove its directory")));
    }
    Ok(faults)
}

/// A fault that many snapshots have gets one line.
fn check_snapshots(backup: &Backup, snapshots: &[Snapshot]) -> Vec<String> {
    let (mut known, mut faults) = (Known::default(), BTreeMap::<String, Vec<&str>>::new());
    for snapshot in snapshots {
        let mut add = |what: &str, outcome: Result<()>| {
            if let Err(error) = outcome {
                faults.entry(format!("{what}: {error:#}")).or_default().push(&snapshot.id);
            }
        };
        add("the host's files", snapshot.host_tree().and_then(|tree| check_tree(&tree)));
        for member in &snapshot.repositories {
            add(member.identity.name.as_str(), check_member(backup, snapshot, member, &mut known));
        }
    }
    let describe = |(fault, ids): (String, Vec<&str>)| match ids[..] {
        [first, .., last] => format!("{} snapshots from {first} to {last}, {fault}", ids.len()),
        _ => format!("snapshot {}, {fault}", ids[0]),
    };
    faults.into_iter().map(describe).collect()
}

fn check_objects(backup: &Backup, oids: &[Oid], progress: Progress<'_>) -> Vec<String> {
    let check = |&oid: &Oid| {
        let integrity = backup.check_object(oid);
        progress(1, oids.len() as u64);
        match integrity {
            Ok(Integrity::Corrupt) => Some(set_aside(backup, &[&backup.object_path(oid)])),
            Ok(Integrity::Valid | Integrity::Missing) => None,
            Err(error) => Some(format!("{error:#}")),
        }
    };
    in_parallel(oids, THREADS, check).into_iter().flatten().collect()
}

fn check_packs(backup: &Backup) -> Result<Vec<String>> {
    let mut faults = Vec::new();
    for packs in ObjectFormat::ALL.map(|format| Packs { backup, format }) {
        let view = packs.view_to_read(&Refs::none())?;
        for pack in view.git.corrupt_packs(&packs.directory())? {
            faults.push(set_aside(backup, &[&pack, &pack.with_extension("idx")]));
        }
    }
    Ok(faults)
}

/// Returns the line that reports the first of the files.
fn set_aside(backup: &Backup, files: &[&Path]) -> String {
    let next = match files.iter().filter(|file| file.exists()).try_for_each(|file| backup.set_aside(file)) {
        Ok(()) => "it was set aside, and the next backup copies it again if the host still has it".to_owned(),
        Err(error) => format!("it cannot be set aside: {error}"),
    };
    format!("{} is corrupt; {next}", files[0].display())
}

fn check_tree(tree: &Tree) -> Result<()> {
    tree.below("").try_for_each(|(path, _)| tree.check(path))
}

/// The outcomes for the lists of objects and the histories that have been checked, by the hashes of their files. A
/// repository that has not changed has the same ones in each snapshot.
#[derive(Default)]
struct Known(BTreeMap<Vec<Option<Oid>>, Option<String>>);

impl Known {
    fn check(&mut self, tree: &Tree, paths: &[&str], check: impl FnOnce() -> Result<()>) -> Result<()> {
        let key = paths.iter().map(|path| tree.node(path).and_then(|node| node.sha256)).collect();
        match self.0.entry(key).or_insert_with(|| check().err().map(|error| format!("{error:#}"))) {
            Some(fault) => bail!("{fault}"),
            None => Ok(()),
        }
    }
}

fn check_member(backup: &Backup, snapshot: &Snapshot, member: &Member, known: &mut Known) -> Result<()> {
    let saved = Saved::open(snapshot, member)?;
    check_tree(&saved.tree)?;
    known.check(&saved.tree, &["HEAD", "packed-refs", "shallow"], || {
        let packs = Packs { backup, format: saved.details.object_format };
        let view = packs.view_to_read(&Refs::from_tree(&saved.tree)?)?;
        view.git.output(&["rev-list", "--all", "--objects", "--quiet"], "").map(drop)
    })?;
    known.check(&saved.tree, &List::ALL.map(List::path), || {
        let mut lacking = [saved.objects(List::Own)?, saved.objects(List::Borrowed)?].concat();
        lacking.retain(|&oid| backup.object_size(oid).is_none());
        match lacking.first() {
            Some(first) => bail!("the backup lacks {}, such as {first}", count(lacking.len(), "object")),
            None => Ok(()),
        }
    })
}
