//! The lock on the host's set of repositories, and the places that they can have.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::Access;

use crate::config::Config;
use crate::durable;
use crate::repo::{PRIVATE_DIRECTORY, Repo, RepoName, Root};
use crate::store::Keys;
use crate::sys;

/// The host's repositories, locked against any other change to their set.
pub struct Catalog<'a> {
    pub config: &'a Config,
    pub root: Root,
    pub(super) actor: &'a str,
    /// The root's real path.
    pub top: PathBuf,
    /// Of the root, whose owner gets all that root creates.
    pub owner: Metadata,
    _flock: File,
}

impl<'a> Catalog<'a> {
    /// Unlike `open`, this leaves a change that was interrupted as it is.
    pub fn lock(config: &'a Config, actor: &'a str) -> Result<Self> {
        let root = Root::confined(config)?;
        let top = root.directory()?;
        let top = fs::canonicalize(&top).with_context(|| format!("cannot use the root {}", top.display()))?;
        let owner = fs::metadata(&top)?;
        let private = top.join(PRIVATE_DIRECTORY);
        // Whoever may write in the root may write here. Someone who may write only further down can still create.
        if !private.exists() && create_directories(&private, &owner).is_ok() {
            let _ = fs::set_permissions(&private, owner.permissions());
        }
        let lock = || {
            let directory = File::open(if private.exists() { &private } else { &top })?;
            directory.lock().map(|()| directory)
        };
        let flock = lock().with_context(|| format!("cannot lock the root {}", top.display()))?;
        Ok(Self { config, root, actor, top, owner, _flock: flock })
    }

    pub fn private(&self, path: &str) -> PathBuf {
        self.top.join(PRIVATE_DIRECTORY).join(path)
    }

    /// The repository that is, or will be, at a path from the root.
    pub fn place(&self, path: &Path) -> Repo {
        let dir = self.top.join(path);
        Repo { name: RepoName::of(path), git_dir: dir.clone(), dir }
    }

    /// The path from the root for a new repository, if nothing is in its way.
    pub fn free_path(&self, name: &RepoName) -> Result<PathBuf> {
        let path = PathBuf::from(format!("{name}.git"));
        let dir = self.top.join(&path);
        ensure!(
            self.root.find(name.as_str().as_ref()).is_err() && dir.symlink_metadata().is_err(),
            "{name} exists already"
        );
        ensure!(!self.root.is_nested(name), "{name} would lie inside another repository");
        ensure!(
            fs::canonicalize(existing_ancestor(&dir))?.starts_with(&self.top),
            "{} is not under the root, because of a link",
            dir.display()
        );
        Ok(path)
    }

    /// Like `free_path`, for a repository that brings keys of its own.
    pub fn free_path_and_keys(&self, name: &RepoName) -> Result<PathBuf> {
        let path = self.free_path(name)?;
        if let Some(keys) = Keys::of(self.config, &self.place(&path))? {
            ensure!(!keys.exist()?, "{} has data already, from another host or an earlier repository", keys.url());
        }
        Ok(path)
    }

    /// A move that could never be finished must not get into the journal.
    pub(super) fn check_renamable(&self, from: &Path, to: &Path) -> Result<()> {
        if let Some(error) = to.symlink_metadata().err().filter(|error| error.kind() != io::ErrorKind::NotFound) {
            return Err(error).with_context(|| format!("cannot use {}", to.display()));
        }
        let parents = [from.parent().unwrap_or(from), existing_ancestor(to)];
        for directory in parents.into_iter().chain([from]) {
            let shown = directory.display();
            rustix::fs::access(directory, Access::WRITE_OK).with_context(|| format!("cannot write in {shown}"))?;
            let is_on_same_device = fs::metadata(directory)?.dev() == fs::metadata(from)?.dev();
            ensure!(is_on_same_device, "{} cannot be moved, because {shown} is on another file system", from.display());
        }
        Ok(())
    }

    /// The step that clients see.
    pub fn rename_directory(&self, from: &Path, to: &Path) -> Result<()> {
        let rename = || {
            let parents = [from, to].map(|path| path.parent().unwrap_or(path));
            create_directories(parents[1], &self.owner)?;
            sys::rename_directory(from, to)?;
            parents.into_iter().try_for_each(durable::sync_directory)
        };
        rename().with_context(|| format!("cannot move {} to {}", from.display(), to.display()))
    }

    /// Writes a small file in the private directory, atomically and durably.
    pub fn write(&self, file: &Path, value: &impl serde::Serialize) -> Result<()> {
        let write = || {
            create_directories(file.parent().unwrap_or(file), &self.owner)?;
            durable::write_as(file, serde_json::to_vec(value)?, 0o644, sys::is_root().then_some(&self.owner))
        };
        write().with_context(|| format!("cannot write {}", file.display()))
    }
}

pub fn existing_ancestor(path: &Path) -> &Path {
    path.ancestors().find(|directory| directory.exists()).unwrap_or(path)
}

pub fn create_directories(path: &Path, owner: &Metadata) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
    create_directories(parent, owner)?;
    fs::create_dir_all(path)?;
    sys::give_tree(path, owner)?;
    durable::sync_directory(parent)
}

/// Makes sure that a file or a tree is gone.
pub fn remove(path: &Path) -> Result<()> {
    let outcome = if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.with_context(|| format!("cannot remove {}", path.display())),
    }
}
