//! Asking the source that decides a user's rights: gitolite, a forge's shell, `access.command`, or our own rules.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result};

use super::identity::Caller;
use super::rights::{Refs, Rights};
use super::{command, gitolite, rules};
use crate::config::{Config, Role, values};
use crate::object::Direction;
use crate::repo::{Repo, RepoName, Root};
use crate::sys;

impl Rights {
    /// Why gitolite takes no writes to the repository at present, whatever the user's role.
    pub fn write_barrier(&self, repo: &Repo) -> Option<String> {
        if self.refs != Refs::Gitolite {
            return None;
        }
        if let Some(master) = &self.mirror_of {
            return Some(format!("this is a mirror copy of {}; push and lock on its master, {master}", repo.name));
        }
        gitolite::down_message(repo).map(|message| format!("writing is switched off in gitolite: {message}"))
    }
}

impl Refs {
    /// Whether they cover the ref that a request names, in full or as a branch, or leaves out.
    pub fn cover(&self, user: &str, repo: &RepoName, name: Option<&str>) -> Result<bool> {
        let name = name.filter(|name| values::is_ref(name)).map(values::full_ref);
        let below =
            |name: &str, top: &str| name.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        match self {
            Self::All => Ok(true),
            Self::Only(tops) => Ok(name.is_some_and(|name| tops.iter().any(|top| below(&name, top)))),
            Self::Gitolite => gitolite::may_write_ref(user, repo, name.as_deref()),
        }
    }
}

/// Asks the first source of rights that is present. An error denies.
pub fn rights(config: &Config, caller: &Caller, repo: &Repo, direction: Direction) -> Result<Rights> {
    if caller.is_gitolite() {
        gitolite::rights(caller.name(), &repo.name, direction)
    } else if let Some(role) = caller.role {
        Ok(role.into())
    } else if let Some(program) = &config.access_command {
        Ok(command::role(program, caller.name(), &repo.name).context("access.command denies")?.into())
    } else if !config.rules.is_empty() {
        Ok(rules::rights(config, caller.name(), &repo.name))
    } else {
        let owns = || sys::is_root() || fs::metadata(&repo.dir).is_ok_and(|dir| dir.uid() == sys::uid());
        Ok(if caller.is_account() && owns() { Role::Admin } else { Role::Write }.into())
    }
}

/// Whether a name, such as a lock's owner, is known to belong to nobody any more. Where another program knows the users,
/// it can only be asked whether the name still has access to this repository. A forge's shell cannot be asked at all.
pub fn is_former_user(config: &Config, root: &Root, repo: &Repo, name: &str) -> bool {
    if let Root::Gitolite(_) = root {
        gitolite::rights(name, &repo.name, Direction::Download).is_ok_and(|rights| rights.role == Role::None)
    } else if !config.users.is_empty() {
        !config.users.contains_key(name) && !sys::account_exists(name)
    } else if let Some(program) = &config.access_command {
        command::role(program, name, &repo.name).is_ok_and(|role| role == Role::None)
    } else {
        // Without any configuration, the users are the Unix accounts.
        config.file.is_none() && !sys::account_exists(name)
    }
}
