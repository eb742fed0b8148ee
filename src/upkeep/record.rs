//! What the host remembers of its backups, checks and nightly runs. Losing this loses no data.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::catalog::create_directories;
use crate::config::Config;
use crate::durable;
use crate::repo::{PRIVATE_DIRECTORY, RepoName, Root};

/// The content of the host's record.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// Each directory that has had a backup, with the device that it was on.
    backup_devices: BTreeMap<String, u64>,
    /// Of the last backup of the whole host that had no fault.
    pub last_backup: Option<Timestamp>,
    /// For each name, its generation and the time of its last backup that had no fault.
    pub last_backups: BTreeMap<RepoName, (usize, Timestamp)>,
    /// When a check of every object last came to its end.
    pub last_check: Option<Timestamp>,
    pub check: Check,
    pub last_run: Option<NightlyRun>,
    /// When a nightly run began that has not ended.
    pub running_since: Option<Timestamp>,
}

/// The check of every object that is under way, a share each night.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Check {
    /// Where the next share begins.
    pub position: u64,
    pub last_share_at: Option<Timestamp>,
    /// Some repository has missed a share, so this check will not be complete.
    pub has_gap: bool,
}

/// How one run of `maintain` went.
#[derive(Serialize, Deserialize)]
pub struct NightlyRun {
    pub started: Timestamp,
    pub finished: Timestamp,
    pub is_ok: bool,
    /// The first of the lines that it printed.
    pub messages: Vec<String>,
}

/// A directory of its own, so that it can be locked without waiting for a change of the set of repositories.
fn directory(config: &Config) -> Result<PathBuf> {
    Ok(Root::of(config).directory()?.join(PRIVATE_DIRECTORY).join("maintenance"))
}

impl Record {
    /// `None` if there is none, or it cannot be read.
    pub fn read(config: &Config) -> Option<Self> {
        serde_json::from_slice(&fs::read(directory(config).ok()?.join("record.json")).ok()?).ok()
    }

    /// An empty one if the nightly run is set up. `None` for a host that has nothing to do with all this.
    pub fn to_show(config: &Config) -> Option<Self> {
        Self::read(config).or_else(|| config.maintenance.is_set_up().then(Self::default))
    }

    pub fn update(config: &Config, change: impl FnOnce(&mut Self)) -> Result<()> {
        let (directory, lock) = open_directory(config, "")?;
        lock.lock()?;
        let mut record = Self::read(config).unwrap_or_default();
        change(&mut record);
        let file = directory.join("record.json");
        durable::write(&file, serde_json::to_vec_pretty(&record)?)
            .with_context(|| format!("cannot write {}", file.display()))
    }

    /// The device that a backup in `dir` was last seen on, if this host has had one there.
    pub fn backup_device(config: &Config, dir: &Path) -> Option<u64> {
        Self::read(config)?.backup_devices.get(&backup_key(dir)?).copied()
    }

    /// `maintenance.backup`, and each directory that has had a backup of this host.
    pub fn backups(config: &Config) -> Vec<PathBuf> {
        let known = Self::read(config).unwrap_or_default().backup_devices.into_keys().map(PathBuf::from);
        let real = |dir: PathBuf| fs::canonicalize(&dir).unwrap_or(dir);
        BTreeSet::from_iter(known.chain(config.maintenance.backup.clone()).map(real)).into_iter().collect()
    }

    /// This does not fail, because the host's disk may be full or read-only, and then a backup matters most.
    pub fn remember_backup(config: &Config, dir: &Path) {
        if let (Some(key), Ok(found)) = (backup_key(dir), fs::metadata(dir))
            && Self::backup_device(config, dir) != Some(found.dev())
        {
            let _ = Self::update(config, |record| _ = record.backup_devices.insert(key, found.dev()));
        }
    }

    /// A renamed repository keeps its backups, and a new one does not get those of an earlier one of its name.
    pub fn last_backup_of(&self, config: &Config, name: &RepoName) -> Option<Timestamp> {
        let retired = Root::of(config).retired_names().ok()?;
        let wanted = (name.as_str(), retired.generation(name.as_str()));
        let is_own = |old: &RepoName, generation| retired.follow_renames(old.as_str(), generation) == wanted;
        self.last_backups.iter().filter_map(|(old, &(generation, time))| is_own(old, generation).then_some(time)).max()
    }
}

/// Links are not resolved, because where they lead is what changes when a disk is not mounted.
fn backup_key(dir: &Path) -> Option<String> {
    Some(std::path::absolute(dir).ok()?.components().collect::<PathBuf>().to_string_lossy().into_owned())
}

/// The flock that a nightly run holds. `None` if another run has it.
pub fn lock_nightly_run(config: &Config) -> Result<Option<File>> {
    let (_, lock) = open_directory(config, "running")?;
    Ok(lock.try_lock().is_ok().then_some(lock))
}

pub fn is_nightly_run_active(config: &Config) -> bool {
    let lock = directory(config).and_then(|directory| Ok(File::open(directory.join("running"))?));
    lock.is_ok_and(|lock| lock.try_lock_shared().is_err())
}

fn open_directory(config: &Config, below: &str) -> Result<(PathBuf, File)> {
    let path = directory(config)?.join(below);
    let top = Root::of(config).directory()?;
    let open = || create_directories(&path, &fs::metadata(&top)?).and_then(|()| File::open(&path));
    let file = open().with_context(|| format!("cannot write in {}", path.display()))?;
    Ok((path, file))
}
