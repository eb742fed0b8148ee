//! The record of the change that is under way.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::handle::{self, Catalog};
use crate::config::Config;
use crate::repo::{PRIVATE_DIRECTORY, Root};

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

    pub(super) fn read_journal(&self) -> Result<Option<Change>> {
        let file = self.private(FILE);
        let read = || match fs::read(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => anyhow::Ok(None),
            bytes => Ok(serde_json::from_slice(&bytes?)?),
        };
        read().with_context(|| format!("cannot read {}", file.display()))
    }

    pub(super) fn begin(&self, change: &Change) -> Result<()> {
        self.write(&self.private(FILE), change)
    }

    /// A journal that came back after a crash could be taken to speak of a later repository of the same name.
    pub(super) fn end(&self) -> Result<()> {
        handle::remove(&self.private(FILE))?;
        Ok(File::open(self.private(""))?.sync_all()?)
    }
}
