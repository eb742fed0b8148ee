//! Checking a backup: the hash of every file, and that each snapshot has all that it needs.
//!
//! A corrupt file of a pool is set aside, so that the next backup copies it again.

use std::collections::BTreeMap;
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

#[derive(Default)]
pub struct Verified {
    pub objects: usize,
    pub snapshots: usize,
    pub faults: Vec<String>,
}

pub fn run(backup: &Backup, progress: Progress<'_>) -> Result<Verified> {
    let (objects, rest) = (check_objects(backup, &Share::ALL, progress)?, check_snapshots(backup)?);
    Ok(Verified { objects: objects.objects, snapshots: rest.snapshots, faults: [objects.faults, rest.faults].concat() })
}

/// Everything but the hashes of the LFS objects.
pub fn check_snapshots(backup: &Backup) -> Result<Verified> {
    let snapshots = Snapshots::of(backup)?;
    let mut verified = Verified { objects: 0, snapshots: snapshots.all.len(), faults: check_packs(backup)? };
    verified.faults.extend(snapshots.unreadable);
    // A repository that has not changed has the same files in each snapshot.
    let mut known = Known::default();
    for snapshot in &snapshots.all {
        let mut add = |what: &str, outcome: Result<()>| {
            verified.faults.extend(outcome.err().map(|error| format!("snapshot {}, {what}: {error:#}", snapshot.id)));
        };
        add("the host's files", snapshot.host_tree().and_then(|tree| check_tree(&tree)));
        for member in &snapshot.repositories {
            add(member.identity.name.as_str(), check_member(backup, snapshot, member, &mut known));
        }
    }
    Ok(verified)
}

/// Hashes a share of the LFS objects.
pub fn check_objects(backup: &Backup, share: &Share, progress: Progress<'_>) -> Result<Verified> {
    let oids = backup.list_objects(share)?;
    let check = |&oid: &Oid| {
        let integrity = backup.check_object(oid);
        progress(1, oids.len() as u64);
        match integrity {
            Ok(Integrity::Corrupt) => Some(set_aside(backup, &[&backup.object_path(oid)])),
            Ok(Integrity::Valid | Integrity::Missing) => None,
            Err(error) => Some(format!("{error:#}")),
        }
    };
    let faults = in_parallel(&oids, THREADS, check).into_iter().flatten().collect();
    Ok(Verified { objects: oids.len(), faults, ..Verified::default() })
}

/// Hashes all of git's objects, and returns the faults.
fn check_packs(backup: &Backup) -> Result<Vec<String>> {
    let mut faults = Vec::new();
    for packs in ObjectFormat::ALL.map(|format| Packs { backup, format }) {
        let view = packs.view_to_read(&Refs::none())?;
        // If git cannot run at all, every pack would look corrupt.
        view.git.output(&["rev-parse"], "")?;
        for pack in packs.list()? {
            if view.git.output(&["verify-pack", &pack.to_string_lossy()], "").is_err() {
                faults.push(set_aside(backup, &[&pack, &pack.with_extension("idx")]));
            }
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

/// The faults of the lists of objects and of the histories that have been checked, by the hashes of their files.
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
