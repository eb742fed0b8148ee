//! The trash for whole repositories. Each is `deleted/ID.git` in the private directory, beside a record `ID.json`.

use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::handle::{self, Catalog};
use crate::repo::{PRIVATE_DIRECTORY, Repo, RepoName, Root};
use crate::store::Keys;
use crate::sys;

const DIRECTORY: &str = "deleted";

/// Without its `HEAD`, a directory is no repository to git, so not even a client with plain git can use a deleted one.
pub(super) const HIDDEN_HEAD: &str = "HEAD.deleted";

/// The directory gets this extension when its removal begins. Unlike a change of the record, that needs no free space.
const PURGING: &str = "purging";

/// The record of one deleted repository.
#[derive(Serialize, Deserialize)]
pub struct Deleted {
    pub name: RepoName,
    pub deleted_at: Timestamp,
    pub id: String,
    /// Its removal has begun, so it can no longer be restored.
    pub is_purging: bool,
    /// The real path of its directory.
    #[serde(skip)]
    dir: PathBuf,
}

impl Deleted {
    /// Oldest first. This needs no lock.
    pub fn list(root: &Root) -> Result<Vec<Self>> {
        let directory = root.directory()?.join(PRIVATE_DIRECTORY).join(DIRECTORY);
        let mut all = Vec::new();
        let Ok(directory) = fs::canonicalize(directory) else { return Ok(all) };
        for entry in fs::read_dir(&directory).with_context(|| format!("cannot read {}", directory.display()))? {
            let file = entry?.path();
            if file.extension().is_some_and(|extension| extension == "json") {
                all.extend(Self::read(&file).with_context(|| format!("cannot read {}", file.display()))?);
            }
        }
        all.sort_by_key(|deleted| deleted.deleted_at);
        Ok(all)
    }

    /// Oldest first.
    pub fn restorable(root: &Root) -> Result<Vec<Self>> {
        Ok(Self::list(root)?.into_iter().filter(|deleted| !deleted.is_purging).collect())
    }

    /// `None` for a record that an interrupted command has left alone, or that has just been removed.
    fn read(file: &Path) -> Result<Option<Self>> {
        let record: Self = match fs::read(file) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => serde_json::from_slice(&bytes?)?,
        };
        let is_purging = record.is_purging || file.with_extension(PURGING).exists();
        let dir = file.with_extension("git");
        Ok((is_purging || dir.exists()).then_some(Self { is_purging, dir, ..record }))
    }

    /// Where it is now, with the name that it had.
    pub fn repo(&self) -> Repo {
        Repo { name: self.name.clone(), dir: self.dir.clone(), git_dir: self.dir.clone() }
    }

    /// A private directory that git takes for this repository. It has a `HEAD`, and links to everything else.
    pub fn view_for_git(&self) -> Result<TempDir> {
        let build = |view: io::Result<TempDir>| -> io::Result<TempDir> {
            let view = view?;
            for entry in fs::read_dir(&self.dir)? {
                let entry = entry?;
                if [HIDDEN_HEAD, "HEAD"].iter().any(|name| entry.file_name() == *name) {
                    let head = fs::read_link(entry.path()).map(|target| format!("ref: {}\n", target.display()).into());
                    fs::write(view.path().join("HEAD"), head.or_else(|_| fs::read(entry.path()))?)?;
                } else {
                    symlink(entry.path(), view.path().join(entry.file_name()))?;
                }
            }
            sys::give_tree(view.path(), &fs::metadata(&self.dir)?).map(|()| view)
        };
        // The usual place may be on the disk that is full.
        let view = build(TempDir::new()).or_else(|error| build(TempDir::new_in("/dev/shm")).map_err(|_| error));
        view.with_context(|| format!("cannot look into {}", self.dir.display()))
    }

    /// From the root.
    pub(super) fn path(id: &str) -> PathBuf {
        Path::new(PRIVATE_DIRECTORY).join(DIRECTORY).join(id).with_extension("git")
    }
}

impl Catalog<'_> {
    /// This comes just before the move to `dir`, because the grace period starts with that.
    pub(super) fn record_deletion(&self, name: &RepoName, dir: &Path) -> Result<()> {
        let id = dir.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let record =
            Deleted { name: name.clone(), deleted_at: Timestamp::now(), id, is_purging: false, dir: dir.into() };
        self.write(&dir.with_extension("json"), &record)
    }

    /// Removes it for good.
    pub fn purge(&self, deleted: &Deleted) -> Result<()> {
        let doomed = deleted.dir.with_extension(PURGING);
        if deleted.dir.exists() {
            self.rename_directory(&deleted.dir, &doomed)?;
        }
        if let Some(keys) = Keys::of(self.config, &self.place(&Deleted::path(&deleted.id)))? {
            keys.delete()?;
        }
        handle::remove(&doomed)?;
        handle::remove(&deleted.dir.with_extension("json"))
    }
}
