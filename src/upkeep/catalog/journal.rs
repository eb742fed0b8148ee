//! The record of the change that is under way.

use std::fs::{self};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::handle::{self, Catalog};
use crate::config::Config;
use crate::durable;
use crate::repo::{PRIVATE_DIRECTORY, Repo, Root};

const FILE: &str = "journal.json";

/// The paths are relative to the root.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    Move {
        from: PathBuf,
        to: PathBuf,
    },
    /// The keys of `to` are ours to delete, unless its directory exists.
    Fork {
        to: PathBuf,
    },
}

impl Catalog<'_> {
    /// This needs no lock.
    pub fn has_unfinished_change(config: &Config) -> bool {
        Root::of(config).directory().is_ok_and(|top| top.join(PRIVATE_DIRECTORY).join(FILE).exists())
    }

    /// Whether a fork is running, or has left its files behind. This needs no lock.
    pub fn has_unfinished_fork(config: &Config) -> bool {
        Root::of(config).directory().is_ok_and(|top| matches!(read(&top), Ok(Some(Change::Fork { .. }))))
    }

    /// Fails while the repository is being moved. Its rules and its keys in S3 may then still go by its other name.
    pub fn check_not_moving(config: &Config, repo: &Repo) -> Result<()> {
        let Ok(Ok(top)) = Root::of(config).directory().map(fs::canonicalize) else { return Ok(()) };
        let Some(Change::Move { from, to }) = read(&top)? else { return Ok(()) };
        let is_moving = [from, to].iter().any(|path| top.join(path) == repo.dir);
        ensure!(
            !is_moving,
            "its rename, delete or restore is not finished; run that 'git-lfs-host repo' command again"
        );
        Ok(())
    }

    pub(super) fn read_journal(&self) -> Result<Option<Change>> {
        read(&self.top)
    }

    pub(super) fn begin(&self, change: &Change) -> Result<()> {
        self.write(&self.private(FILE), change)
    }

    /// A journal that came back after a crash could be taken to speak of a later repository of the same name.
    pub(super) fn end(&self) -> Result<()> {
        handle::remove(&self.private(FILE))?;
        Ok(durable::sync_directory(&self.private(""))?)
    }
}

/// `top` is the root's directory.
fn read(top: &Path) -> Result<Option<Change>> {
    let file = top.join(PRIVATE_DIRECTORY).join(FILE);
    let read = || match fs::read(&file) {
        Err(error) if error.kind() == ErrorKind::NotFound => anyhow::Ok(None),
        bytes => Ok(serde_json::from_slice(&bytes?)?),
    };
    read().with_context(|| format!("cannot read {}", file.display()))
}
