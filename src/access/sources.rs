//! Asking the source that decides a user's rights: gitolite, a forge's shell, `access.command`, or our own rules.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};

use super::identity::{Caller, was_removed};
use super::rights::{Refs, Rights, is_within};
use super::{command, gitolite, rules};
use crate::accounts;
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
        match self {
            Self::All => Ok(true),
            Self::Only(tops) => Ok(name.is_some_and(|name| tops.iter().any(|top| is_within(&name, top)))),
            Self::Gitolite => gitolite::may_write_ref(user, repo, name.as_deref()),
        }
    }
}

/// Who decides a caller's rights.
#[derive(Clone, Copy, PartialEq)]
pub enum Source<'a> {
    Gitolite,
    /// A forge's shell, which has passed this role on.
    Forge(Role),
    Command(&'a Path),
    Rules,
    /// Nothing is configured, so everyone may write.
    Default,
}

impl<'a> Source<'a> {
    /// The first that is present.
    pub fn of(config: &'a Config, caller: &Caller) -> Self {
        if caller.is_gitolite() {
            Self::Gitolite
        } else if let Some(role) = caller.role {
            Self::Forge(role)
        } else if let Some(program) = &config.access_command {
            Self::Command(program)
        } else if config.rules.is_empty() {
            Self::Default
        } else {
            Self::Rules
        }
    }

    pub fn is_our_configuration(self) -> bool {
        matches!(self, Self::Rules | Self::Default)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gitolite => "gitolite",
            Self::Forge(_) => "forge",
            Self::Command(_) => "access.command",
            Self::Rules => "rules",
            Self::Default => "default",
        }
    }
}

/// An error denies.
pub fn rights(config: &Config, caller: &Caller, repo: &Repo, direction: Direction) -> Result<Rights> {
    let owns = || sys::is_root() || fs::metadata(&repo.dir).is_ok_and(|dir| dir.uid() == sys::uid());
    Ok(match Source::of(config, caller) {
        Source::Gitolite => gitolite::rights(caller.name(), &repo.name, direction)?,
        Source::Forge(role) => role.into(),
        Source::Command(program) => {
            command::role(program, caller.name(), &repo.name).context("access.command denies")?.into()
        }
        Source::Default if caller.is_account() && owns() => Role::Admin.into(),
        Source::Rules | Source::Default => rules::rights(config, caller.name(), &repo.name),
    })
}

/// Whether a name, such as a lock's owner, is known to belong to nobody any more. Where another program knows the users,
/// it can only be asked whether the name still has access to this repository. A forge's shell cannot be asked at all.
pub fn is_former_user(config: &Config, root: &Root, repo: &Repo, name: &str) -> bool {
    if let Root::Gitolite(_) = root {
        gitolite::rights(name, &repo.name, Direction::Download).is_ok_and(|rights| rights.role == Role::None)
    } else if was_removed(config, name).unwrap_or(false) {
        true
    } else if config.principals {
        false
    } else if !config.users.is_empty() {
        !config.users.contains_key(name) && accounts::user_by_name(name).is_none()
    } else if let Some(program) = &config.access_command {
        command::role(program, name, &repo.name).is_ok_and(|role| role == Role::None)
    } else {
        // Without any configuration, the users are the Unix accounts.
        config.file.is_none() && accounts::user_by_name(name).is_none()
    }
}
