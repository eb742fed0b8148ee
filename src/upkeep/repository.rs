//! A repository that upkeep works on.

use std::sync::OnceLock;

use anyhow::Result;

use crate::config::{Config, Retention};
use crate::repo::{Repo, Root};
use crate::store::{self, Store};

/// A callback that is told how much more of some long work is done, and how much there is in all.
pub type Progress<'a> = &'a (dyn Fn(u64, u64) + Sync);

/// Runs a part of some long work once, and shows its progress under a label.
pub type WithProgress<'a> = &'a dyn Fn(&str, &mut dyn FnMut(Progress<'_>));

/// Whether a command changes anything.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Apply,
    /// Only report what would be done.
    DryRun,
}

impl Mode {
    pub fn of(dry_run: bool) -> Self {
        if dry_run { Self::DryRun } else { Self::Apply }
    }
}

/// A repository with its configuration and its store.
pub struct Repository<'a> {
    pub config: &'a Config,
    /// The root that its name is relative to.
    pub root: &'a Root,
    pub repo: Repo,
    /// The name that the operation lock and the audit log show for this work.
    pub actor: &'a str,
    store: OnceLock<Store>,
}

impl<'a> Repository<'a> {
    pub fn new(config: &'a Config, root: &'a Root, repo: Repo, actor: &'a str) -> Self {
        Self { config, root, repo, actor, store: OnceLock::new() }
    }

    pub fn retention(&self) -> Vec<&'a Retention> {
        self.config.space.retention_for(self.repo.name.as_str())
    }

    /// Whether objects can expire here, or did before the configuration was changed.
    pub fn may_have_expiries(&self) -> Result<bool> {
        Ok(!self.retention().is_empty() || self.store()?.expiries().exist()?)
    }

    /// Opened on first use, because some work is meant for a store that does not open, as a migration is.
    pub fn store(&self) -> Result<&Store> {
        if let Some(store) = self.store.get() {
            return Ok(store);
        }
        // A mirror outside the root has its objects on the disk, even on a host that keeps its own in S3.
        let is_outside = matches!(self.root, Root::Within(_)) && self.root.at(&self.repo.dir).is_none();
        let on_disk = is_outside.then(|| store::open_on_disk(self.config, &self.repo)).transpose()?;
        let store = match on_disk {
            Some(store) if store.disk().location()?.is_none() => store,
            _ => store::open(self.config, self.root, &self.repo)?,
        };
        Ok(self.store.get_or_init(|| store))
    }
}
