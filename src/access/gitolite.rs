//! Rights from `gitolite access`. gitolite checks nothing for a command of ours, so we must ask.

use std::process::Command;

use anyhow::{Context, Result, bail};

use super::{Direction, Refs, Rights, command};
use crate::config::Role;
use crate::repo::RepoName;

/// Stands for a ref that was not named: only a rule for all branches covers it. gitolite's own `any`
/// would let in whoever may write somewhere.
const UNNAMED_REF: &str = "refs/heads/@";

/// Each question starts Perl, so a download does not ask for more than it needs.
pub fn rights(user: &str, repo: &RepoName, direction: Direction) -> Result<Rights> {
    let repo = repo.as_str();
    // gitolite would take anything else for an option, a group or a pattern.
    let plain = repo.starts_with(|c: char| c.is_ascii_alphanumeric())
        && repo.chars().all(|c| c.is_ascii_alphanumeric() || "-._@/+".contains(c));
    let role = if !plain || !allows(repo, user, "R", "any")? {
        Role::None
    } else if direction == Direction::Download {
        Role::Read
    } else if allows("gitolite-admin", user, "W", "any")? {
        Role::Admin
    } else if allows(repo, user, "W", "any")? {
        Role::Write
    } else {
        Role::Read
    };
    Ok(Rights { role, refs: Refs::Gitolite })
}

pub fn may_write_ref(user: &str, repo: &RepoName, full_ref: Option<&str>) -> Result<bool> {
    // gitolite dies on other characters.
    let plain = |name: &&str| name.chars().all(|c| c.is_ascii_alphanumeric() || "-._@/+,".contains(c));
    allows(repo.as_str(), user, "W", full_ref.filter(plain).unwrap_or(UNNAMED_REF))
}

fn allows(repo: &str, user: &str, permission: &str, on_ref: &str) -> Result<bool> {
    let mut gitolite = Command::new("gitolite");
    gitolite.args(["access", "-q", repo, user, permission, on_ref]);
    let (status, _) = command::run(&mut gitolite).context("gitolite access failed")?;
    match status.code() {
        Some(0) => Ok(true),
        Some(1) => Ok(false),
        _ => bail!("gitolite access ended with {status}"),
    }
}
