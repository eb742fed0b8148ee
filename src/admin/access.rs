//! `access`: a user's role in a repository, and where it comes from.

use std::path::PathBuf;

use anyhow::{Result, bail};
use serde_json::json;

use super::change::{describe_rights, other_authority};
use super::output::{self, say, warn};
use super::targets;
use crate::access::rules::{self, ANONYMOUS};
use crate::access::{self, Caller, Source};
use crate::config::{Config, Grant, Role, Rule};
use crate::object::Direction;
use crate::repo::RepoName;
use crate::sys;
use crate::text::{nearest, quoted};

#[derive(clap::Args)]
pub struct Args {
    /// A user, or @anonymous
    user: String,
    /// The repository, by name or path
    repo: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// A user need not be listed: a script has no key, and a certificate brings its own name. So only a name that is close
/// to a known one counts as a mistake.
pub fn check_user(config: &Config, name: &str) -> Result<()> {
    if access::was_removed(config, name)? {
        warn(format!("{name} was removed or renamed, so this would only serve a new user of that name"));
        return Ok(());
    }
    let known = config.known_names();
    if known.contains(name) || sys::account_exists(name) || other_authority(config).is_some() {
        return Ok(());
    }
    if config.groups.contains_key(name) {
        bail!("there is no user {}; did you mean @{name}?", quoted(name));
    }
    if let Some(similar) = nearest(name, known) {
        bail!(
            "there is no user {}; did you mean {similar}? If not, first run 'git-lfs-host user add {name}'",
            quoted(name)
        );
    }
    if !config.principals {
        warn(format!("{name} is not a user with a key; to add one, run 'git-lfs-host user add {name} KEYFILE'"));
    }
    Ok(())
}

/// The grants that give a user something in a repository, highest first.
pub fn describe_grants(config: &Config, user: &str, repo: &RepoName) -> Vec<String> {
    let mut grants = rules::grants(config, user, repo);
    grants.sort_by_key(|(_, grant)| std::cmp::Reverse(grant.role));
    let describe = |(rule, grant): (&Rule, &Grant)| {
        let limit = grant.on_ref.as_ref().map(|name| format!(":{name}")).unwrap_or_default();
        format!("[repo \"{}\"] {} = {}{limit}", rule.pattern, grant.role.name(), grant.who)
    };
    grants.into_iter().map(describe).collect()
}

pub fn run(Args { user, repo, json }: &Args, config: &Config) -> Result<()> {
    let root = Caller::root_for_admin(config)?;
    let repo = targets::find(&root, repo)?;
    let (rights, source) = if user == ANONYMOUS {
        (rules::rights(config, user, &repo.name), Source::Rules.name())
    } else if access::was_removed(config, user)? {
        (Role::None.into(), "removed")
    } else {
        check_user(config, user)?;
        let caller = Caller::named(user, root)?;
        (access::rights(config, &caller, &repo, Direction::Upload)?, Source::of(config, &caller).name())
    };
    let grants = if source == Source::Rules.name() { describe_grants(config, user, &repo.name) } else { Vec::new() };
    if *json {
        let (role, refs) = (rights.role, &rights.refs);
        let record = json!({"user": user, "repository": repo.name, "role": role, "refs": refs, "source": source, "rules": grants});
        return Ok(output::json(&record)?);
    }
    let reason = match source {
        "removed" => "because that user was removed".to_owned(),
        "default" => "by default, because there is no rule".to_owned(),
        "rules" if grants.is_empty() => "because no rule gives any".to_owned(),
        "rules" => format!("by {}", grants.join(" and ")),
        program => format!("as {program} says"),
    };
    Ok(say(format!("{user} in {}: {}, {reason}", repo.name, describe_rights(&rights)))?)
}
