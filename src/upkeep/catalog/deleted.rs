//! The trash for whole repositories. Each is `deleted/ID.git` in the private directory, beside a record `ID.json`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::handle::{self, Catalog};
use crate::repo::{PRIVATE_DIRECTORY, Repo, RepoName, Root};
use crate::store::Keys;
use crate::text::random_hex;

const DIRECTORY: &str = "deleted";

#[derive(Serialize, Deserialize)]
pub struct Deleted {
    pub name: RepoName,
    pub deleted_at: Timestamp,
    pub id: String,
    /// Its removal has begun, so it can no longer be restored.
    pub is_purging: bool,
}

impl Deleted {
    /// Oldest first. This needs no lock.
    pub fn list(root: &Root) -> Result<Vec<Self>> {
        let directory = root.directory()?.join(PRIVATE_DIRECTORY).join(DIRECTORY);
        let mut all = Vec::new();
        if !directory.exists() {
            return Ok(all);
        }
        for entry in fs::read_dir(&directory).with_context(|| format!("cannot read {}", directory.display()))? {
            let file = entry?.path();
            if file.extension().is_some_and(|extension| extension == "json") {
                let read = || anyhow::Ok(serde_json::from_slice::<Self>(&fs::read(&file)?)?);
                let record = read().with_context(|| format!("cannot read {}", file.display()))?;
                // An interrupted delete or restore can leave a record alone.
                all.extend((record.is_purging || file.with_extension("git").exists()).then_some(record));
            }
        }
        all.sort_by_key(|deleted| deleted.deleted_at);
        Ok(all)
    }

    /// From the root.
    fn path(&self, extension: &str) -> PathBuf {
        Path::new(PRIVATE_DIRECTORY).join(DIRECTORY).join(&self.id).with_extension(extension)
    }
}

impl Catalog<'_> {
    pub fn delete(&self, repo: &Repo) -> Result<()> {
        let from = self.movable_path(repo)?;
        let record =
            Deleted { name: repo.name.clone(), deleted_at: Timestamp::now(), id: random_hex::<8>(), is_purging: false };
        self.write(&self.top.join(record.path("json")), &record)?;
        self.start_move(&from, &record.path("git"))
    }

    pub fn restore(&self, deleted: &Deleted) -> Result<()> {
        self.start_move(&deleted.path("git"), &self.free_path_and_keys(&deleted.name)?)?;
        handle::remove(&self.top.join(deleted.path("json")))
    }

    /// Removes it for good.
    pub fn purge(&self, deleted: Deleted) -> Result<()> {
        let (record, repo) = (self.top.join(deleted.path("json")), self.place(&deleted.path("git")));
        self.write(&record, &Deleted { is_purging: true, ..deleted })?;
        if let Some(keys) = Keys::of(self.config, &repo)? {
            keys.delete()?;
        }
        handle::remove(&repo.dir)?;
        handle::remove(&record)
    }
}
