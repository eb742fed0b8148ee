//! The tokens that have a label, and so can be listed and revoked.
//!
//! Each has a file in the directory `tokens` beside the secret, which holds nothing secret itself. A token is valid
//! only while its file exists, so losing the directory revokes them all, and never brings one back.

use std::fs;
use std::io::ErrorKind::{AlreadyExists, NotFound};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::token::{Label, Origin};
use crate::config::{Config, values};
use crate::durable;
use crate::object::Direction;
use crate::repo::RepoName;
use crate::sys;

/// The file of one token that has a label.
#[derive(Serialize, Deserialize)]
pub struct Record {
    pub name: String,
    pub id: String,
    pub user: String,
    pub repository: RepoName,
    pub operation: Direction,
    pub expires_at: Timestamp,
    /// As in the token, so that a listing can tell whether that still works.
    #[serde(default)]
    pub origin: Origin,
}

fn secret_file(config: &Config) -> Result<&PathBuf> {
    config.http.secret_file.as_ref().context("there is no configuration, so there are no tokens")
}

pub fn directory(config: &Config) -> Result<PathBuf> {
    Ok(secret_file(config)?.with_file_name("tokens"))
}

pub fn find(config: &Config, name: &str) -> Result<Option<Record>> {
    match fs::read(directory(config)?.join(values::name(name)?)) {
        Err(error) if error.kind() == NotFound => Ok(None),
        bytes => Ok(Some(serde_json::from_slice(&bytes?)?)),
    }
}

pub fn is_valid(config: &Config, label: &Label) -> Result<bool> {
    let record = find(config, &label.name).context("the server cannot read the record of this token")?;
    Ok(record.is_some_and(|record| record.id == label.id))
}

/// Sorted by label.
pub fn list(config: &Config) -> Result<Vec<Record>> {
    let directory = directory(config)?;
    let entries = match fs::read_dir(&directory) {
        Err(error) if error.kind() == NotFound => return Ok(Vec::new()),
        entries => entries.with_context(|| format!("cannot read {}", directory.display()))?,
    };
    let mut records = Vec::new();
    for entry in entries {
        // A temporary file's name is not a label.
        if let Ok(name) = values::name(&entry?.file_name().to_string_lossy()) {
            let failed = || format!("cannot read {}", directory.join(&name).display());
            records.extend(find(config, &name).with_context(failed)?);
        }
    }
    records.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(records)
}

/// The secret must exist already, because the record is for whoever can read that.
pub fn add(config: &Config, record: &Record) -> Result<()> {
    let (directory, secret) = (directory(config)?, fs::metadata(secret_file(config)?)?);
    let failed = || format!("cannot write in {}", directory.display());
    let owner = sys::is_root().then_some(&secret);
    if !directory.exists() {
        fs::create_dir_all(&directory).with_context(failed)?;
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o755))?;
        chown(&directory, owner.map(MetadataExt::uid), owner.map(MetadataExt::gid))?;
    }
    let name = values::name(&record.name)?;
    match durable::create_as(&directory.join(&name), serde_json::to_vec(record)?, 0o644, owner) {
        Err(error) if error.kind() == AlreadyExists => {
            bail!("a token has the label {name} already; choose another, or run 'git-lfs-host tokens revoke {name}'")
        }
        outcome => outcome.with_context(failed),
    }
}

pub fn remove(config: &Config, name: &str) -> Result<()> {
    let directory = directory(config)?;
    let file = directory.join(values::name(name)?);
    let removed = fs::remove_file(&file).and_then(|()| durable::sync_directory(&directory));
    removed.with_context(|| format!("cannot remove {}", file.display()))
}
