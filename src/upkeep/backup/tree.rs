//! A directory of small files in a snapshot, with an *index* that has the hash, mode and owner of each.
//!
//! Links, modes and owners are only in the index, so the backup's file system need not support them. A file that has not
//! changed is a hard link to the last snapshot's, where that is possible.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::directory::Backup;
use crate::accounts;
use crate::object::Oid;

/// The directory for what describes a tree, and is not restored.
pub const OWN_FILES: &str = ".backup";
const INDEX: &str = ".backup/index.json";

/// A path in JSON. It need not be UTF-8, so it is percent-encoded.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct SavedPath(pub PathBuf);

impl SavedPath {
    /// Whether it stays within the directory that it is joined to.
    pub fn is_confined(&self) -> bool {
        self.0.components().all(|part| matches!(part, Component::Normal(_)))
    }
}

impl From<String> for SavedPath {
    fn from(text: String) -> Self {
        Self(OsString::from_vec(percent_decode_str(&text).collect()).into())
    }
}

impl From<SavedPath> for String {
    fn from(path: SavedPath) -> Self {
        const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
        percent_encode(path.0.as_os_str().as_bytes(), ESCAPED).to_string()
    }
}

/// A file's mode and owner.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Attributes {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
}

impl Attributes {
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            mode: metadata.mode() & if metadata.is_dir() { 0o3777 } else { 0o777 },
            uid: metadata.uid(),
            gid: metadata.gid(),
        }
    }

    /// For a file in a directory with these attributes, if it has none of its own.
    pub fn for_file(self) -> Self {
        Self { mode: self.mode & 0o666, ..self }
    }
}

/// A file if it has a hash, else a directory. For a link, both describe what it led to.
#[derive(Serialize, Deserialize)]
pub struct Node {
    #[serde(flatten)]
    pub attributes: Attributes,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sha256: Option<Oid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub link: Option<SavedPath>,
}

/// What a tree has at each path.
#[derive(Default, Serialize, Deserialize)]
pub struct Index {
    /// A directory comes before what is in it. The tree's own has the empty path.
    pub nodes: BTreeMap<SavedPath, Node>,
    /// The names that the ids had, where they had any.
    pub users: BTreeMap<u32, String>,
    pub groups: BTreeMap<u32, String>,
}

/// A tree that is open for reading.
pub struct Tree {
    pub dir: PathBuf,
    pub index: Index,
}

impl Tree {
    pub fn open(dir: PathBuf, index_hash: Oid) -> Result<Self> {
        let index: Index = serde_json::from_slice(&read_checked(&dir.join(INDEX), index_hash)?)?;
        ensure!(index.nodes.keys().all(SavedPath::is_confined), "{} has a path that leads out of it", dir.display());
        Ok(Self { dir, index })
    }

    pub fn node(&self, path: impl AsRef<Path>) -> Option<&Node> {
        self.index.nodes.get(&SavedPath(path.as_ref().to_owned()))
    }

    /// Of the directory that it is a copy of.
    pub fn attributes(&self) -> Result<Attributes> {
        Ok(self.node("").context("the snapshot's index is incomplete")?.attributes)
    }

    /// `None` if the tree has no such file.
    pub fn hash_of(&self, path: impl AsRef<Path>) -> Option<Oid> {
        self.node(path)?.sha256
    }

    /// The nodes at and below a path, each with its path from there.
    pub fn below(&self, top: impl AsRef<Path>) -> impl Iterator<Item = (&Path, &Node)> {
        self.index.nodes.iter().filter_map(move |(path, node)| Some((path.0.strip_prefix(&top).ok()?, node)))
    }

    /// `None` if the tree has no such file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Option<Vec<u8>>> {
        self.hash_of(&path).map(|hash| read_checked(&self.dir.join(path), hash)).transpose()
    }

    /// Fails unless the file is as it was saved. Any other node passes.
    pub fn check(&self, path: &Path) -> Result<()> {
        let Some(expected) = self.hash_of(path) else { return Ok(()) };
        let file = self.dir.join(path);
        let hash = || copy_and_hash(&mut File::open(&file)?, &mut |_| Ok(()));
        let found = hash().with_context(|| format!("cannot read {}", file.display()))?;
        ensure!(found == expected, "{} is corrupt", file.display());
        Ok(())
    }
}

pub fn hash(bytes: &[u8]) -> Oid {
    Oid(Sha256::digest(bytes).into())
}

pub fn read_checked(file: &Path, expected: Oid) -> Result<Vec<u8>> {
    let bytes = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    ensure!(hash(&bytes) == expected, "{} is corrupt", file.display());
    Ok(bytes)
}

fn copy_and_hash(source: &mut dyn Read, sink: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<Oid> {
    let (mut hasher, mut block) = (Sha256::new(), vec![0; 64 << 10]);
    while let count @ 1.. = source.read(&mut block)? {
        hasher.update(&block[..count]);
        sink(&block[..count])?;
    }
    Ok(Oid(hasher.finalize().into()))
}

/// What to save of a link.
#[derive(Clone, Copy)]
pub enum Links {
    Keep,
    /// Also copy what it leads to, in case that is gone at the restore.
    Follow,
    /// We have followed a link that this account owns.
    Behind(u32),
}

/// root must not be led to copy a secret into a backup that the owner of a link can read.
fn is_open_to(uid: u32, file: &Metadata) -> bool {
    uid == 0 || file.uid() == uid || file.mode() & 0o004 != 0
}

/// A writer of a new tree.
pub struct Builder<'a> {
    backup: &'a Backup,
    tree: Tree,
    previous: Option<&'a Tree>,
    /// Of the directory that the tree is a copy of.
    top: Attributes,
}

impl<'a> Builder<'a> {
    pub fn new(backup: &'a Backup, dir: PathBuf, top: Attributes, previous: Option<&'a Tree>) -> Self {
        let mut builder = Self { backup, tree: Tree { dir, index: Index::default() }, previous, top };
        builder.add_node("".as_ref(), Node { attributes: top, sha256: None, link: None });
        builder
    }

    pub fn add_node(&mut self, path: &Path, node: Node) {
        self.tree.index.nodes.insert(SavedPath(path.to_owned()), node);
    }

    pub fn add_bytes(&mut self, path: impl AsRef<Path>, bytes: &[u8]) -> Result<()> {
        self.add_file(path.as_ref(), self.top.for_file(), None, || Ok(bytes))
    }

    /// Copies a file, a link, or a directory with all that is in it. Returns what it could not read.
    pub fn add_from(&mut self, source: &Path, path: &Path, links: Links) -> Result<Vec<String>> {
        match self.try_add_from(source, path, links) {
            Err(error) => match error.downcast_ref::<io::Error>() {
                // A program such as git has replaced or removed it meanwhile.
                Some(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
                Some(cause) => Ok(vec![format!("cannot read {}: {cause}", source.display())]),
                None => Err(error),
            },
            faults => faults,
        }
    }

    fn try_add_from(&mut self, source: &Path, path: &Path, links: Links) -> Result<Vec<String>> {
        let own = fs::symlink_metadata(source)?;
        let link = own.is_symlink().then(|| fs::read_link(source)).transpose()?.map(SavedPath);
        let (metadata, links) = match (links, fs::metadata(source)) {
            (Links::Follow, Ok(target)) if link.is_some() && is_open_to(own.uid(), &target) => {
                (target, Links::Behind(own.uid()))
            }
            (Links::Behind(uid), _) if !is_open_to(uid, &own) => return Ok(Vec::new()),
            _ => (own, links),
        };
        let (attributes, mut faults) = (Attributes::of(&metadata), Vec::new());
        if metadata.is_file() {
            self.add_file(path, attributes, link, || File::open(source))?;
        } else if metadata.is_dir() {
            self.add_node(path, Node { attributes, sha256: None, link });
            for entry in fs::read_dir(source)? {
                let name = entry?.file_name();
                faults.extend(self.add_from(&source.join(&name), &path.join(name), links)?);
            }
        } else if link.is_some() {
            self.add_node(path, Node { attributes, sha256: None, link });
        }
        Ok(faults)
    }

    fn add_file<R: Read>(
        &mut self,
        path: &Path,
        attributes: Attributes,
        link: Option<SavedPath>,
        open: impl Fn() -> io::Result<R>,
    ) -> Result<()> {
        let (backup, target) = (self.backup, self.tree.dir.join(path));
        backup.writing(backup.create_directories(target.parent().unwrap_or(&target)))?;
        let mut sha256 = copy_and_hash(&mut open()?, &mut |_| Ok(()))?;
        let is_same = |node: &Node| node.sha256 == Some(sha256) && node.attributes.mode == attributes.mode;
        let previous = self.previous.filter(|tree| tree.node(path).is_some_and(is_same) && tree.check(path).is_ok());
        if previous.is_none_or(|tree| fs::hard_link(tree.dir.join(path), &target).is_err()) {
            // The mode is for whoever restores with cp.
            let mut options = File::options();
            let mut file =
                backup.writing(options.write(true).create_new(true).mode(attributes.mode | 0o600).open(&target))?;
            sha256 = copy_and_hash(&mut open()?, &mut |block| backup.writing(file.write_all(block)))?;
            backup.writing(backup.give(&target))?;
        }
        self.add_node(path, Node { attributes, sha256: Some(sha256), link });
        Ok(())
    }

    /// Writes the index, and returns its hash.
    pub fn finish(mut self) -> Result<Oid> {
        let Index { nodes, users, groups } = &mut self.tree.index;
        let mut owners: Vec<_> = nodes.values().map(|node| (node.attributes.uid, node.attributes.gid)).collect();
        owners.dedup();
        for (uid, gid) in owners {
            users.extend(accounts::user_by_uid(uid).map(|user| (uid, user.name().to_string_lossy().into_owned())));
            groups.extend(accounts::group_by_gid(gid).map(|group| (gid, group.name().to_string_lossy().into_owned())));
        }
        let bytes = serde_json::to_vec(&self.tree.index)?;
        self.add_bytes(INDEX, &bytes).map(|()| hash(&bytes))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]
        #[test]
        fn any_path_comes_back_from_json(bytes in prop::collection::vec(prop_oneof![any::<u8>(), Just(b'%'), Just(b'4')], 0..12)) {
            let json = serde_json::to_string(&SavedPath(OsString::from_vec(bytes.clone()).into())).unwrap();
            let path: SavedPath = serde_json::from_str(&json).unwrap();
            prop_assert_eq!(path.0.as_os_str().as_bytes(), bytes);
        }
    }
}
