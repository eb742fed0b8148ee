//! Snapshots, and the *manifest* that says what each holds.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::directory::{Backup, names};
use super::tree::{self, SavedPath, Tree};
use crate::config::RetiredNames;
use crate::durable;
use crate::object::Oid;
use crate::repo::RepoName;
use crate::text::quoted;

const DIRECTORY: &str = "snapshots";
const MANIFEST: &str = "snapshot.json";
/// The manifest's hash, as `sha256sum` writes it. The manifest has those of the indexes, and they those of the files.
const CHECKSUM: &str = "snapshot.sha256";

pub(super) const HOST: &str = "host";
pub(super) const REPOSITORIES: &str = "repositories";

// The paths in the host's tree.
pub(super) const CONFIG: &str = "config";
pub(super) const REMOVED: &str = "config.removed";
pub(super) const RETIRED: &str = "retired";
pub(super) const TOKENS: &str = "tokens";
/// Has the directories above the repositories, for their modes and owners, and the links between them.
pub(super) const ROOT: &str = "root";

/// A name, and what tells this repository from an earlier or a later one of that name. `RetiredNames` explains
/// generations.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Identity {
    pub name: RepoName,
    pub generation: usize,
}

impl Identity {
    pub fn after_renames(&self, retired: &RetiredNames) -> Self {
        let (name, generation) = retired.follow_renames(self.name.as_str(), self.generation);
        Self { name: RepoName::of(format!("{name}.git").as_ref()), generation }
    }

    /// Whether its name has not been retired since.
    pub fn is_current(&self, retired: &RetiredNames) -> bool {
        retired.generation(self.name.as_str()) == self.generation
    }
}

/// A repository in a snapshot.
#[derive(Clone, Serialize, Deserialize)]
pub struct Member {
    #[serde(flatten)]
    pub identity: Identity,
    /// Of its git directory, from the root.
    pub(super) path: SavedPath,
    /// The hash of its tree's index.
    pub(super) index: Oid,
    pub has_faults: bool,
    /// A random id that the repository keeps from snapshot to snapshot, also when it is renamed. One that takes its place
    /// gets another, even without `repo delete`, as under gitolite.
    pub(super) lineage: String,
}

/// The manifest of one snapshot.
#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    pub id: String,
    /// Higher than that of every earlier snapshot, whatever the clock said.
    pub(super) number: u64,
    /// When the backup began.
    pub time: Timestamp,
    /// Whether it was asked for the whole host, and not for some repositories.
    pub is_whole: bool,
    /// The real path of the host's root.
    pub(super) root: SavedPath,
    /// The hash of the index of the host's tree.
    pub(super) host_index: Oid,
    pub repositories: Vec<Member>,
    /// The repositories that could not be saved at all.
    pub failed: Vec<Identity>,
    /// The packs that the pool had, from the backup's directory.
    pub(super) packs: Vec<SavedPath>,
    #[serde(skip)]
    pub(super) dir: PathBuf,
}

impl Snapshot {
    fn read(dir: PathBuf) -> Result<Self> {
        let file = dir.join(CHECKSUM);
        let line = fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
        let checksum = String::from_utf8_lossy(&line).strip_suffix(&format!("  {MANIFEST}\n")).map(Oid::parse);
        let checksum = checksum.and_then(Result::ok).with_context(|| format!("{} is corrupt", file.display()))?;
        let snapshot: Self = serde_json::from_slice(&tree::read_checked(&dir.join(MANIFEST), checksum)?)?;
        ensure!(snapshot.repositories.iter().all(|member| member.path.is_confined()), "a path leads out of the root");
        Ok(Self { dir, ..snapshot })
    }

    /// Of all repositories that it was to have.
    pub(super) fn identities(&self) -> impl Iterator<Item = &Identity> {
        self.repositories.iter().map(|member| &member.identity).chain(&self.failed)
    }

    pub(super) fn host_tree(&self) -> Result<Tree> {
        Tree::open(self.dir.join(HOST), self.host_index)
    }

    /// A file of the host's tree as it is, or nothing. This is for the lists of what has ended: many snapshots share each,
    /// and one bad bit must not keep them all from being restored.
    pub(super) fn read_unchecked(&self, path: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.dir.join(HOST).join(path)).unwrap_or_default()
    }

    pub(super) fn retired_names(&self) -> RetiredNames {
        RetiredNames::from_bytes(&self.read_unchecked(RETIRED))
    }

    pub(super) fn tree_of(&self, member: &Member) -> Result<Tree> {
        Tree::open(self.dir.join(REPOSITORIES).join(&member.path.0), member.index)
    }

    /// Writes the manifest in `self.dir`, and moves that directory to its place when all is durable.
    pub(super) fn publish(&mut self, backup: &Backup) -> Result<()> {
        let manifest = serde_json::to_vec_pretty(self)?;
        let checksum = format!("{}  {MANIFEST}\n", tree::hash(&manifest));
        let parent = backup.dir.join(DIRECTORY);
        backup.writing(backup.create_directories(&parent))?;
        for (name, bytes) in [(MANIFEST, manifest), (CHECKSUM, checksum.into_bytes())] {
            let file = self.dir.join(name);
            backup.writing(fs::write(&file, bytes).and_then(|()| backup.give(&file)))?;
        }
        backup.sync()?;
        self.move_to(backup, parent.join(&self.id))
    }

    /// Makes it disappear durably. Its files go when `tmp/` is emptied.
    pub(super) fn withdraw(&mut self, backup: &Backup) -> Result<()> {
        self.move_to(backup, backup.temporary("")?.join(&self.id))
    }

    fn move_to(&mut self, backup: &Backup, target: PathBuf) -> Result<()> {
        backup.writing(fs::rename(&self.dir, &target))?;
        self.dir = target;
        backup.writing(durable::sync_directory(&backup.dir.join(DIRECTORY)))
    }
}

/// All snapshots of a backup.
pub struct Snapshots {
    /// Oldest first.
    pub all: Vec<Snapshot>,
    /// For each one that cannot be read, a line that says why.
    pub unreadable: Vec<String>,
    /// Whether one of those is the last by its id.
    pub is_newest_unreadable: bool,
}

impl Snapshots {
    pub fn of(backup: &Backup) -> Result<Self> {
        let parent = backup.dir.join(DIRECTORY);
        let mut snapshots = Self { all: Vec::new(), unreadable: Vec::new(), is_newest_unreadable: false };
        // A file manager may have left a file of its own here.
        for id in names(&parent)?.into_iter().filter(|name| parent.join(name).is_dir() && !name.starts_with(['.', '@']))
        {
            let snapshot = Snapshot::read(parent.join(&id));
            snapshots.is_newest_unreadable = snapshot.is_err();
            match snapshot {
                Ok(snapshot) => snapshots.all.push(snapshot),
                Err(_) if !parent.join(&id).exists() => {}
                Err(error) => snapshots.unreadable.push(format!("snapshot {id} cannot be used: {error:#}")),
            }
        }
        snapshots.all.sort_by_key(|snapshot| snapshot.number);
        Ok(snapshots)
    }

    pub(super) fn with_id(&self, id: &str) -> Result<&Snapshot> {
        let found = self.all.iter().find(|snapshot| snapshot.id == id);
        let hint = "'backup DIR --list' shows them";
        found.with_context(|| format!("there is no snapshot {} that can be read; {hint}", quoted(id)))
    }

    pub(super) fn last_whole(&self) -> Option<&Snapshot> {
        self.all.iter().rfind(|snapshot| snapshot.is_whole)
    }

    /// Every repository of every snapshot, newest first.
    pub(super) fn members(&self) -> impl Iterator<Item = (&Snapshot, &Member)> {
        self.all.iter().rev().flat_map(|snapshot| snapshot.repositories.iter().map(move |member| (snapshot, member)))
    }

    /// The id and the number for the next one. The id is its time, and also its number if another has that time.
    pub(super) fn next(&self, time: Timestamp) -> (String, u64) {
        let id = time.strftime("%Y%m%dT%H%M%SZ").to_string();
        let number = self.all.last().map_or(1, |last| last.number + 1);
        let is_taken = self.all.iter().any(|snapshot| snapshot.id.starts_with(&id));
        (if is_taken { format!("{id}-{number}") } else { id }, number)
    }
}

/// Of these members, newest first, each repository's newest, by the identity that renames have given it since.
pub(super) fn last_of_each<'a>(
    members: impl Iterator<Item = (&'a Snapshot, &'a Member)>,
    retired: &RetiredNames,
) -> BTreeMap<Identity, (&'a Snapshot, &'a Member)> {
    let (mut last, mut seen) = (BTreeMap::new(), BTreeSet::new());
    for (snapshot, member) in members.filter(|(_, member)| seen.insert(&member.identity)) {
        last.entry(member.identity.after_renames(retired)).or_insert((snapshot, member));
    }
    last
}
