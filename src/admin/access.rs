//! `access`: who has which role in which repository, and where it comes from.

use std::path::PathBuf;

use anyhow::{Result, bail};
use serde_json::{Value, json};

use super::change::{OTHERS, describe_rights, other_authority, users_under_rules};
use super::output::{self, say, warn};
use super::targets;
use crate::access::rules::{self, ANONYMOUS};
use crate::access::{self, Caller, Rights, Source};
use crate::accounts;
use crate::config::{Config, Grant, Role, Rule, values};
use crate::object::Direction;
use crate::repo::{Repo, RepoName};
use crate::text::{nearest, quoted};

#[derive(clap::Args)]
pub struct Args {
    /// A user or @anonymous; if it stands alone, it may also be a repository
    #[arg(value_name = "USER", required_unless_present_any = ["only_user", "only_repo"])]
    name: Option<String>,
    /// The repository, by name or path
    repo: Option<PathBuf>,
    /// List all that this user may use
    #[arg(long = "user", value_name = "USER", conflicts_with = "name")]
    only_user: Option<String>,
    /// List all who may use this repository
    #[arg(long = "repo", value_name = "REPO", conflicts_with = "repo")]
    only_repo: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// For a name that the configuration does not have. A user need not be listed: a script has no key, and a certificate
/// brings its own name. So only a name that is close to a known one counts as a mistake.
pub fn check_spelling(config: &Config, name: &str) -> Result<()> {
    let Some(similar) = nearest(name, config.known_names()) else { return Ok(()) };
    bail!("there is no user {}; did you mean {similar}? If not, first run 'git-lfs-host user add {name}'", quoted(name))
}

pub fn check_user(config: &Config, name: &str) -> Result<()> {
    if access::was_removed(config, name)? {
        warn(format!("{name} was removed or renamed, so this would only serve a new user of that name"));
        return Ok(());
    }
    let known = config.known_names();
    if known.contains(name) || accounts::user_by_name(name).is_some() || other_authority(config).is_some() {
        return Ok(());
    }
    if config.groups.contains_key(name) {
        bail!("there is no user {}; did you mean @{name}?", quoted(name));
    }
    check_spelling(config, name)?;
    if !config.principals {
        warn(format!("{name} is not a user with a key; to add one, run 'git-lfs-host user add {name} KEYFILE'"));
    }
    Ok(())
}

/// The grants that give a user something in a repository, highest first.
pub fn describe_grants(config: &Config, user: &str, repo: &RepoName) -> Vec<String> {
    let mut grants = rules::grants(config, user, repo);
    grants.sort_by_key(|(_, grant)| (std::cmp::Reverse(grant.role), grant.on_ref.is_some()));
    let describe = |(rule, grant): (&Rule, &Grant)| {
        let limit = grant.on_ref.as_ref().map(|name| format!(":{name}")).unwrap_or_default();
        format!("[repo \"{}\"] {} = {}{limit}", rule.pattern, grant.role.name(), grant.who)
    };
    grants.into_iter().map(describe).collect()
}

pub fn run(args: &Args, config: &Config) -> Result<()> {
    let root = Caller::root_for_admin(config)?;
    let mut user = args.name.as_deref().or(args.only_user.as_deref());
    let mut repo = args.repo.as_ref().or(args.only_repo.as_ref()).map(|repo| targets::find(&root, repo)).transpose()?;
    if let (Some(name), None) = (&args.name, &repo) {
        let found = targets::find(&root, name.as_ref());
        match (config.known_names().contains(name.as_str()), found) {
            (true, Ok(_)) => bail!("{} is a user and a repository; give it with --user or --repo", quoted(name)),
            (false, Ok(found)) => (user, repo) = (None, Some(found)),
            (false, Err(error)) if name != ANONYMOUS && values::name(name).is_err() => return Err(error),
            _ => {}
        }
    }
    if let Some(user) = user.filter(|user| *user != ANONYMOUS)
        && !access::was_removed(config, user)?
    {
        check_user(config, user)?;
    }
    if let (Some(user), Some(repo)) = (user, &repo) {
        let access = Access::of(config, user, repo)?;
        return if args.json { output::json(&access.to_json()) } else { say(access.describe()) };
    }

    let users = user.map_or_else(|| candidates(config), |user| vec![user]);
    let mut all = Vec::new();
    for repo in repo.map_or_else(|| root.list(), |repo| Ok(vec![repo]))? {
        for user in &users {
            all.extend(Some(Access::of(config, user, &repo)?).filter(|access| access.rights.role > Role::None));
        }
    }
    if args.json {
        return output::json(&all.iter().map(Access::to_json).collect::<Vec<_>>());
    }
    if all.is_empty() {
        say(user.map_or("nobody has access to it".to_owned(), |user| format!("{user} has access to no repository")))?;
    }
    all.iter().try_for_each(|access| say(access.describe()))
}

/// Everyone who may have access, as far as the configuration knows.
fn candidates(config: &Config) -> Vec<&str> {
    let mut users = users_under_rules(config, config);
    if let Some(authority) = other_authority(config) {
        warn(format!("{authority} decides who has access here, and may know more users than these"));
        users.splice(0..0, config.known_names());
    }
    // Without a rule, that stands for the users whom a first rule would shut out. With keys, there are none.
    users.retain(|user| *user != OTHERS || !config.has_keys() || config.principals);
    users
}

struct Access<'a> {
    user: &'a str,
    repo: RepoName,
    rights: Rights,
    source: &'static str,
    grants: Vec<String>,
}

impl<'a> Access<'a> {
    fn of(config: &Config, user: &'a str, repo: &Repo) -> Result<Self> {
        let (rights, source) = if user == ANONYMOUS {
            (rules::rights(config, user, &repo.name), Source::Rules.name())
        } else if access::was_removed(config, user)? {
            (Role::None.into(), "removed")
        } else {
            let caller = Caller::named(user, Caller::root_for_admin(config)?)?;
            (access::rights(config, &caller, repo, Direction::Upload)?, Source::of(config, &caller).name())
        };
        let grants =
            if source == Source::Rules.name() { describe_grants(config, user, &repo.name) } else { Vec::new() };
        Ok(Self { user, repo: repo.name.clone(), rights, source, grants })
    }

    fn to_json(&self) -> Value {
        let Self { user, repo, rights: Rights { role, refs, .. }, source, grants } = self;
        json!({"user": user, "repository": repo, "role": role, "refs": refs, "source": source, "rules": grants})
    }

    fn describe(&self) -> String {
        let reason = match self.source {
            "removed" => "because that user was removed".to_owned(),
            "default" => "by default, because there is no rule".to_owned(),
            "rules" if self.grants.is_empty() => "because no rule gives any".to_owned(),
            "rules" => format!("by {}", self.grants.join(" and ")),
            program => format!("as {program} says"),
        };
        format!("{} in {}: {}, {reason}", self.user, self.repo, describe_rights(&self.rights))
    }
}
