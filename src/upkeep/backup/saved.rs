//! One repository in a snapshot. Its tree is a git directory without the objects of git and of LFS.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::directory::is_empty;
use super::objects::relative_path;
use super::packs::ObjectFormat;
use super::refs::Refs;
use super::snapshot::{Identity, Member, Snapshot};
use super::tree::{Builder, SavedPath, Tree};
use crate::expiry::{self, Expiry};
use crate::object::{Object, Oid};
use crate::purged::{self, Records};
use crate::repo::Repo;
use crate::store::disk::LOCKS;
use crate::store::{Lock, shard};
use crate::sys;
use crate::upkeep::repository::Repository;

const DETAILS: &str = ".backup/details.json";
/// A line `OID SIZE` for each pointer in history. It saves the next backup from reading an unchanged history.
const POINTERS: &str = ".backup/pointers";

/// A file with the path of an LFS object on each line. A listed object is kept in the pool, if it ever got there.
#[derive(Clone, Copy)]
pub enum List {
    /// Those that were in the store, or should have been.
    Own,
    /// Those that history points to, and that are in the store which `.lfsconfig` names.
    Borrowed,
}

impl List {
    pub const ALL: [Self; 2] = [Self::Own, Self::Borrowed];

    pub fn path(self) -> &'static str {
        match self {
            Self::Own => ".backup/objects",
            Self::Borrowed => ".backup/borrowed",
        }
    }
}

/// What a snapshot knows of a repository beside its files.
#[derive(Serialize, Deserialize)]
pub struct Details {
    pub object_format: ObjectFormat,
    /// When the git directory was made, if its file system tells.
    pub created: Option<Timestamp>,
    /// The real path of `lfs`, if that was a link.
    pub lfs_link: Option<SavedPath>,
    /// Whether the store was in use on this disk, so that an empty `lfs` means a disk that is not mounted.
    pub had_store_on_disk: bool,
    /// See `Disk::id`. Until a lost store is repaired, this stays the id of the lost one.
    pub store_id: Option<String>,
    pub checked: Checked,
}

/// What is known of the server's copies of the objects.
#[derive(Clone, Serialize, Deserialize)]
pub struct Checked {
    /// Those that were last modified before this time have been hashed.
    pub before: Timestamp,
    /// Those that were corrupt or could not be read, in order.
    pub faulty: Vec<Oid>,
}

/// One repository in one snapshot, open for reading.
pub struct Saved {
    pub identity: Identity,
    pub tree: Tree,
    pub details: Details,
}

impl Saved {
    pub fn open(snapshot: &Snapshot, member: &Member) -> Result<Self> {
        let tree = snapshot.tree_of(member)?;
        let details = serde_json::from_slice(&tree.read(DETAILS)?.unwrap_or_default())?;
        Ok(Self { identity: member.identity.clone(), tree, details })
    }

    /// Whether the repository has the very directory that was saved, as far as its file system tells.
    pub fn is_of(&self, repo: &Repo) -> bool {
        self.details.created == sys::creation_time(&repo.dir)
    }

    /// Whether the repository is the saved one or a copy of it, and not a new one that has taken its name.
    pub fn lives_on_in(&self, repo: &Repo) -> bool {
        self.is_of(repo) || self.has_history_in(repo)
    }

    /// Whether the repository had a store on disk that is gone, even if a client has begun a new one since.
    pub fn has_lost_store(&self, repository: &Repository<'_>) -> bool {
        let (repo, lfs) = (&repository.repo, repository.repo.dir.join("lfs"));
        let is_gone = || !lfs.exists() || is_empty(&lfs) || self.has_other_store(repository);
        let is_same =
            || if repository.config.storage.url.is_none() { self.lives_on_in(repo) } else { self.is_of(repo) };
        self.details.had_store_on_disk && is_gone() && is_same()
    }

    fn has_other_store(&self, repository: &Repository<'_>) -> bool {
        let (Some(saved), Ok(store)) = (&self.details.store_id, repository.store()) else { return false };
        let is_other = |id: Option<String>| id.is_none_or(|id| !id.is_empty() && id != *saved);
        !store.is_in_s3() && store.disk().id().is_ok_and(is_other)
    }

    /// Whether the store had anything to lose.
    pub fn has_lfs_data(&self) -> bool {
        let mut faults = Vec::new();
        let has_records = !self.locks(&mut faults).is_empty() || !self.expiries(&mut faults).is_empty();
        let has_records = has_records || self.tree.node(purges_path()).is_some();
        has_records || !faults.is_empty() || !self.objects(List::Own).is_ok_and(|objects| objects.is_empty())
    }

    /// Whether there is all that the saved refs point to, as in a repository that has been copied or restored since.
    fn has_history_in(&self, repo: &Repo) -> bool {
        let Ok(refs) = Refs::from_tree(&self.tree) else { return false };
        let tips = refs.tips();
        !tips.is_empty() && repo.git().existing(tips.iter().copied()).is_ok_and(|found| found.len() == tips.len())
    }

    fn parse_lines<T>(&self, path: &str, parse: fn(&str) -> Option<T>) -> Result<Vec<T>> {
        let text = String::from_utf8(self.tree.read(path)?.unwrap_or_default())?;
        text.lines().map(parse).collect::<Option<_>>().with_context(|| format!("{path} has a malformed line"))
    }

    pub fn objects(&self, list: List) -> Result<Vec<Oid>> {
        self.parse_lines(list.path(), |line| Oid::parse(line.rsplit_once('/')?.1).ok())
    }

    /// A corrupt list counts as empty, and adds a line to `faults`.
    pub fn objects_or_fault(&self, list: List, faults: &mut Vec<String>) -> Vec<Oid> {
        let what = match list {
            List::Own => "the objects that no pointer names",
            List::Borrowed => "the objects that it borrows",
        };
        or_fault(self.objects(list), what, faults)
    }

    pub fn pointers(&self) -> Result<Vec<Object>> {
        self.parse_lines(POINTERS, |line| {
            let (oid, size) = line.split_once(' ')?;
            Some(Object { oid: Oid::parse(oid).ok()?, size: size.parse().ok()? })
        })
    }

    /// A corrupt file costs only its own locks, and adds a line to `faults`.
    pub fn locks(&self, faults: &mut Vec<String>) -> Vec<Lock> {
        let read = |number| Ok(shard::decode(self.tree.read(shard::path(LOCKS, number))?.as_deref(), LOCKS, number)?);
        (0..=u8::MAX).flat_map(|number| or_fault(read(number), "some locks", faults)).collect()
    }

    /// Like `locks`.
    pub fn expiries(&self, faults: &mut Vec<String>) -> BTreeMap<Oid, Expiry> {
        let read = |number| Ok(expiry::decode(&self.tree.read(expiry_path(number))?.unwrap_or_default()));
        (0..expiry::SHARDS)
            .flat_map(|number| or_fault(read(number), "some records of expired objects", faults))
            .collect()
    }

    /// Only those before the snapshot. Unlike the other records, these must not be left out if they are corrupt.
    pub fn purges(&self) -> Result<Records> {
        Ok(purged::decode(&self.tree.read(purges_path())?.unwrap_or_default()))
    }
}

/// For a part of a repository that the rest is still worth having without.
fn or_fault<T: Default>(part: Result<T>, what: &str, faults: &mut Vec<String>) -> T {
    part.unwrap_or_else(|error| {
        faults.push(format!("{what} cannot be had from the backup: {error:#}"));
        T::default()
    })
}

fn expiry_path(shard: u8) -> String {
    format!("lfs/{}", expiry::path(shard))
}

fn purges_path() -> String {
    format!("lfs/{}", purged::FILE)
}

/// The inverses of the methods of `Saved`. Locks and records get the files that a store on disk has.
impl Builder<'_> {
    pub fn add_details(&mut self, details: &Details) -> Result<()> {
        self.add_bytes(DETAILS, &serde_json::to_vec(details)?)
    }

    pub fn add_objects(&mut self, list: List, oids: &[Oid]) -> Result<()> {
        self.add_bytes(list.path(), oids.iter().map(|&oid| relative_path(oid) + "\n").collect::<String>().as_bytes())
    }

    pub fn add_pointers(&mut self, pointers: &[Object]) -> Result<()> {
        let text: String = pointers.iter().map(|Object { oid, size }| format!("{oid} {size}\n")).collect();
        self.add_bytes(POINTERS, text.as_bytes())
    }

    /// The locks must be in the order of their ids.
    pub fn add_locks(&mut self, locks: &mut [Lock]) -> Result<()> {
        let mut shards = locks.chunk_by_mut(|a, b| a.id.shard() == b.id.shard());
        shards.try_for_each(|locks| self.add_bytes(shard::path(LOCKS, locks[0].id.shard()), &shard::encode(locks)))
    }

    pub fn add_purges(&mut self, records: &Records) -> Result<()> {
        if records.is_empty() { Ok(()) } else { self.add_bytes(purges_path(), &purged::encode(records)) }
    }

    pub fn add_expiries(&mut self, records: &BTreeMap<Oid, Expiry>) -> Result<()> {
        let records: Vec<&Expiry> = records.values().collect();
        for records in records.chunk_by(|a, b| expiry::shard(a.oid) == expiry::shard(b.oid)) {
            self.add_bytes(expiry_path(expiry::shard(records[0].oid)), &expiry::encode(records.iter().copied()))?;
        }
        Ok(())
    }
}
