//! What a Unix account may do with a file, judged by owner, group and mode. ACLs are not read.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use uzers::os::unix::UserExt;

use crate::accounts;
use crate::admin::change::root_owner;
use crate::config::Config;
use crate::sys;

pub const READ: u32 = 0o4;
pub const WRITE: u32 = 0o2;
pub const RUN: u32 = 0o1;

/// A Unix account, and its groups.
#[derive(Clone)]
pub struct Account {
    pub name: String,
    pub uid: u32,
    pub shell: PathBuf,
    groups: Vec<u32>,
}

impl Account {
    pub fn serving(name: Option<&str>, config: &Config) -> Result<Self> {
        Ok(Self::of(match name {
            Some(name) => accounts::user_by_name(name).with_context(|| format!("there is no account {name}"))?.uid(),
            None => root_owner(config).unwrap_or_else(sys::uid),
        }))
    }

    pub fn of(uid: u32) -> Self {
        let user = accounts::user_by_uid(uid);
        let groups = user.as_ref().map(accounts::groups_of).unwrap_or_default();
        let shell = user.map(|user| user.shell().into()).unwrap_or_default();
        Self { name: accounts::name_of(uid), uid, shell, groups }
    }

    /// The one group to act with on a file of the group `gid`: that group if the account is in it.
    pub fn group_for(&self, gid: u32) -> u32 {
        const NO_GROUP: u32 = 65534;
        if self.groups.contains(&gid) { gid } else { self.groups.first().copied().unwrap_or(NO_GROUP) }
    }

    /// Whether it can reach the path and has these rights there.
    pub fn may(&self, rights: u32, path: &Path) -> bool {
        self.has(rights, path) && path.ancestors().skip(1).all(|directory| self.has(RUN, directory))
    }

    pub fn has(&self, rights: u32, path: &Path) -> bool {
        let Ok(file) = fs::metadata(path) else { return false };
        let granted = match self.uid {
            0 if file.is_dir() || file.mode() & 0o111 != 0 => READ | WRITE | RUN,
            0 => READ | WRITE,
            uid if uid == file.uid() => file.mode() >> 6,
            _ if self.groups.contains(&file.gid()) => file.mode() >> 3,
            _ => file.mode(),
        };
        granted & rights == rights
    }

    /// Whether it can write the file, or make it.
    pub fn may_keep(&self, rights: u32, file: &Path) -> bool {
        if file.exists() {
            self.may(rights, file)
        } else {
            file.parent().is_some_and(|directory| self.may(WRITE | RUN, directory))
        }
    }
}
