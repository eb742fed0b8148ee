//! What every command that changes the host does around its work: the audit log, and saying whose access changes.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use super::output::{say, warn};
use crate::access::rules::{self, ANONYMOUS};
use crate::access::{Caller, Refs, Rights, Source, was_removed};
use crate::accounts;
use crate::audit;
use crate::config::{Config, Role};
use crate::repo::{RepoName, Root};
use crate::sys;

/// Stands for each user whom the configuration does not name. No rule can name it.
pub const OTHERS: &str = "any other user";

/// Who the operation lock and the audit log show for the administrator.
pub fn actor() -> String {
    accounts::name_of(sys::uid())
}

/// Unlike a client's request, the work goes on without a log, because that must not keep anyone from being locked out.
pub fn audited<T>(
    config: &Config,
    what: &str,
    repo: Option<&str>,
    fields: Value,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    audited_with(config, what, repo, work, |_| Some(fields))
}

/// Like `audited`, for fields that depend on the outcome. `describe` returns `None` if nothing has changed.
pub fn audited_with<T>(
    config: &Config,
    what: &str,
    repo: Option<&str>,
    work: impl FnOnce() -> Result<T>,
    describe: impl FnOnce(Option<&T>) -> Option<Value>,
) -> Result<T> {
    let outcome = work();
    if let Some(fields) = describe(outcome.as_ref().ok()) {
        log(config, what, repo, &outcome, fields);
    }
    outcome
}

pub fn log<T>(config: &Config, what: &str, repo: Option<&str>, outcome: &Result<T>, fields: Value) {
    match audit::Entry::open(config, &actor(), repo, what) {
        Ok(entry) => entry.write_outcome(outcome, fields),
        Err(error) => warn(error),
    }
}

pub fn config_file(config: &Config) -> Result<&Path> {
    config.file.as_deref().context("there is no configuration yet; run 'git-lfs-host init --root DIR'")
}

/// The uid of the account that owns `host.root`.
pub fn root_owner(config: &Config) -> Option<u32> {
    Some(config.root.as_ref()?.metadata().ok()?.uid())
}

/// The program that decides who has access, if our rules do not.
pub fn other_authority(config: &Config) -> Option<&'static str> {
    let caller = Caller::named("any", Caller::root_for_admin(config).ok()?).ok()?;
    Some(Source::of(config, &caller)).filter(|source| !source.is_our_configuration()).map(Source::name)
}

pub fn repo_names(config: &Config) -> Vec<RepoName> {
    let repos = Root::confined(config).and_then(|root| root.list()).unwrap_or_default();
    repos.into_iter().map(|repo| repo.name).collect()
}

pub fn describe_rights(rights: &Rights) -> String {
    match &rights.refs {
        Refs::Only(refs) if rights.role > Role::None => format!("{} (only {})", rights.role.name(), refs.join(", ")),
        _ => rights.role.name().to_owned(),
    }
}

/// Everyone whose access the rules decide, before or after a change.
pub fn users_under_rules<'a>(before: &'a Config, after: &'a Config) -> Vec<&'a str> {
    let mut users: Vec<&str> = before.known_names().union(&after.known_names()).copied().collect();
    users.retain(|user| !was_removed(after, user).unwrap_or(false));
    // Where all users are listed, there are no others, except while the first rule closes what was open to all.
    if !after.has_keys() || after.principals || before.rules.is_empty() {
        users.push(OTHERS);
    }
    if other_authority(after).is_some() {
        users.clear();
    }
    users.push(ANONYMOUS);
    users
}

/// Says who may use a repository that has just appeared with content, because the rules for its name may surprise.
pub fn report_access_to(config: &Config, name: &RepoName) -> Result<()> {
    if config.rules.is_empty() {
        return Ok(());
    }
    let describe = |user: &str| {
        let rights = rules::rights(config, user, name);
        (rights.role > Role::None).then(|| format!("{user} has access to {name}: {}", describe_rights(&rights)))
    };
    let lines: Vec<String> = users_under_rules(config, config).into_iter().filter_map(describe).collect();
    if lines.is_empty() && other_authority(config).is_none() {
        say(format!("no rule gives anybody access to {name}; 'git-lfs-host grant' adds one"))?;
    }
    lines.iter().try_for_each(say)
}

/// Says who gains or loses access by a change. Each repository is given by its name before and its name after.
pub fn report_access_changes(before: &Config, after: &Config, names: &[(&RepoName, &RepoName)]) -> Result<()> {
    for user in users_under_rules(before, after) {
        let mut repos_by_change: BTreeMap<(&str, String), Vec<&str>> = BTreeMap::new();
        for (old_name, new_name) in names {
            let (old, new) = (rules::rights(before, user, old_name), rules::rights(after, user, new_name));
            let (old_text, new_text) = (describe_rights(&old), describe_rights(&new));
            let change = match (old.role, new.role) {
                _ if old_text == new_text => continue,
                (_, Role::None) => ("loses access to", format!("was {old_text}")),
                (Role::None, _) => ("gains access to", new_text),
                _ if new.role > old.role => ("gains rights in", format!("{new_text}, was {old_text}")),
                _ if new.role < old.role => ("loses rights in", format!("{new_text}, was {old_text}")),
                _ => ("has other refs in", format!("{new_text}, was {old_text}")),
            };
            repos_by_change.entry(change).or_default().push(new_name.as_str());
        }
        for ((verb, roles), repos) in repos_by_change {
            say(format!("{user} {verb} {}: {roles}", repos.join(", ")))?;
        }
    }
    Ok(())
}
