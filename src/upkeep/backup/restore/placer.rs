//! Writing a tree's files back, with their modes and owners. The accounts may have other ids on this machine.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use crate::accounts;
use crate::repo::settings::Sharing;
use crate::sys;
use crate::upkeep::backup::snapshot::Snapshot;
use crate::upkeep::backup::tree::{Attributes, Index, Node, SavedPath, Tree};

/// A writer of restored files, which knows this machine's accounts.
pub struct Placer {
    /// The real path of the root, and what it was when the snapshot was made.
    top: PathBuf,
    former_top: PathBuf,
    owner: Attributes,
    /// The root's former owner, if another account has taken its place.
    replaced_owner: Option<Attributes>,
    notes: Mutex<BTreeSet<String>>,
}

/// An id without a name stays as it is. `Err` has a name that this machine does not know.
pub(super) fn local_uid(index: &Index, uid: u32) -> Result<u32, &String> {
    index.users.get(&uid).map_or(Ok(uid), |name| accounts::user_by_name(name).map(|user| user.uid()).ok_or(name))
}

fn local_gid(index: &Index, gid: u32) -> Result<u32, &String> {
    index.groups.get(&gid).map_or(Ok(gid), |name| accounts::group_by_name(name).map(|group| group.gid()).ok_or(name))
}

impl Placer {
    pub fn new(top: &Path, snapshot: &Snapshot) -> Result<Self> {
        let (host, owner) = (snapshot.host_tree()?, Attributes::of(&fs::metadata(top)?));
        let is_replaced = |former: &Attributes| owner.uid != 0 && local_uid(&host.index, former.uid) != Ok(owner.uid);
        let replaced_owner = Some(host.attributes()?).filter(is_replaced);
        Ok(Self {
            top: top.to_owned(),
            former_top: snapshot.root.0.clone(),
            owner,
            replaced_owner,
            notes: Mutex::default(),
        })
    }

    /// What could not be given to its former owner.
    pub fn take_notes(&self) -> BTreeSet<String> {
        std::mem::take(&mut self.notes.lock())
    }

    fn note(&self, note: String) {
        self.notes.lock().insert(note);
    }

    /// The same mode, with this machine's ids.
    pub(super) fn localize(&self, index: &Index, saved: Attributes) -> Attributes {
        let or_roots = |kind: &str, found: Result<u32, &String>, of_root: u32| {
            found.unwrap_or_else(|name| {
                self.note(format!("there is no {kind} {name} here, so the root's {kind} got its files"));
                of_root
            })
        };
        let uid = match self.replaced_owner {
            Some(former) if former.uid == saved.uid => self.owner.uid,
            _ if !sys::is_root() => sys::uid(),
            _ => or_roots("account", local_uid(index, saved.uid), self.owner.uid),
        };
        let gid = match self.replaced_owner {
            Some(former) if former.gid == saved.gid => self.owner.gid,
            _ => or_roots("group", local_gid(index, saved.gid), self.owner.gid),
        };
        Attributes { uid, gid, ..saved }
    }

    /// `attributes` must have this machine's ids.
    pub(super) fn apply(&self, path: &Path, attributes: Attributes) -> io::Result<()> {
        let Attributes { mode, uid, gid } = attributes;
        if sys::is_root() {
            lchown(path, Some(uid), Some(gid))?;
        } else if gid != 0 && lchown(path, None, Some(gid)).is_err() {
            self.note(format!("only root can give the group {gid} its files back"));
        }
        if path.is_symlink() { Ok(()) } else { fs::set_permissions(path, Permissions::from_mode(mode)) }
    }

    /// For what git and the store have made in a repository whose directory has these attributes.
    pub(super) fn apply_to_all(&self, path: &Path, attributes: Attributes, sharing: Sharing) -> io::Result<()> {
        let found = fs::symlink_metadata(path)?;
        if found.is_dir() {
            fs::read_dir(path)?.try_for_each(|entry| self.apply_to_all(&entry?.path(), attributes, sharing))?;
        }
        let own = if found.is_dir() { attributes } else { attributes.for_file() };
        // git makes its packs read-only.
        let mask = if found.mode() & 0o200 == 0 { !0o222 } else { !0 };
        let own = Attributes { mode: sharing.adjust(own.mode, found.is_dir()) & mask, ..own };
        if own == Attributes::of(&found) { Ok(()) } else { self.apply(path, own) }
    }

    /// Copies what is at and below `from` in the tree to `to`, if it is wanted and nothing is there. Returns a line for
    /// each file that is corrupt in the backup. The caller must make the result durable.
    pub(super) fn place(
        &self,
        tree: &Tree,
        from: &Path,
        to: &Path,
        is_wanted: &dyn Fn(&Path) -> bool,
    ) -> Result<Vec<String>> {
        let mut nodes: Vec<(&Path, &Node)> = tree.below(from).filter(|(path, _)| is_wanted(path)).collect();
        let links: Vec<&Path> = nodes.iter().filter(|(_, node)| node.link.is_some()).map(|(path, _)| *path).collect();
        // Links come last, when what they lead to is there.
        nodes.sort_by_key(|(path, _)| links.iter().any(|link| path.starts_with(link)));
        let (mut faults, mut linked) = (Vec::new(), Vec::new());
        for (path, node) in nodes {
            let [source, target] = [from, to].map(|top| top.iter().chain(path).collect::<PathBuf>());
            if target.is_symlink() {
                linked.push(path);
            }
            if target.exists() || linked.iter().any(|link| path.starts_with(link)) {
                continue;
            }
            match tree.check(&source) {
                Ok(()) => self
                    .place_one(tree, &source, &target, node)
                    .with_context(|| format!("cannot write {}", target.display()))?,
                Err(error) => faults.push(format!("{} was not restored: {error:#}", source.display())),
            }
            if target.is_symlink() {
                linked.push(path);
            }
        }
        Ok(faults)
    }

    fn place_one(&self, tree: &Tree, source: &Path, target: &Path, node: &Node) -> io::Result<()> {
        let (parent, attributes) = (target.parent().unwrap_or(target), self.localize(&tree.index, node.attributes));
        self.create_directories(parent, attributes)?;
        let has_content = || node.sha256.is_some() || tree.below(source).nth(1).is_some();
        let link = node.link.as_ref().map(|SavedPath(link)| match link.strip_prefix(&self.former_top) {
            Ok(path) => self.top.join(path),
            Err(_) => link.clone(),
        });
        match link.filter(|link| parent.join(link).exists() || !has_content()) {
            Some(link) => symlink(link, target)?,
            None if node.sha256.is_none() => fs::create_dir(target)?,
            None => {
                let mut file = NamedTempFile::new_in(parent)?;
                io::copy(&mut File::open(tree.dir.join(source))?, file.as_file_mut())?;
                self.apply(file.path(), attributes)?;
                return Ok(file.persist_noclobber(target).map(drop)?);
            }
        }
        self.apply(target, attributes)
    }

    /// Makes the directories that the snapshot says nothing about, for a file with these attributes.
    fn create_directories(&self, path: &Path, like: Attributes) -> io::Result<()> {
        let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
        self.create_directories(parent, like)?;
        fs::create_dir(path)?;
        self.apply(path, Attributes { mode: 0o755, ..like })
    }
}
