//! `grant`, `revoke` and `group`.

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};

use super::access::{check_user, describe_grants};
use super::change::{audited, config_file, describe_rights, other_authority, repo_names, report_access_changes};
use super::output::{self, say, warn};
use crate::access::rules;
use crate::config::{Config, Role, Rule, changes, edit, values};
use crate::repo::RepoName;
use crate::text::{nearest, quoted, suggestion};
use crate::upkeep::Mode;

#[derive(clap::Args)]
pub struct Grant {
    /// A user, @GROUP, @all or @anonymous; for write, it may end in :REF
    who: String,
    role: Role,
    /// A repository's name, or a pattern such as 'art/*'
    pattern: String,
    /// Say whose access would change, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
pub struct Revoke {
    /// A user, @GROUP, @all or @anonymous
    who: String,
    /// The name or pattern that the role was granted for
    pattern: String,
    /// Say whose access would change, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Subcommand)]
pub enum GroupCommand {
    /// Add users to a group, and create it if it is new
    Add(Members),
    /// Take users out of a group
    Remove(Members),
    /// List the groups and their members
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
pub struct Members {
    /// The group's name
    group: String,
    /// The users' names
    #[arg(value_name = "USER", required = true)]
    users: Vec<String>,
}

/// Edits the configuration, and says whose access has changed.
fn change(
    config: &Config,
    mode: Mode,
    what: &str,
    fields: Value,
    make: impl FnOnce(&Config, &[u8]) -> Result<Vec<u8>>,
) -> Result<Config> {
    let after = match mode {
        Mode::Apply => audited(config, what, None, fields, || edit::rewrite(config_file(config)?, make))?,
        Mode::DryRun => edit::preview(config_file(config)?, make)?,
    };
    let names = repo_names(&after);
    report_access_changes(config, &after, &Vec::from_iter(names.iter().zip(&names)))?;
    if let Some(authority) = other_authority(config) {
        warn(format!("{authority} decides who has access here, so rules count only for @anonymous"));
    }
    Ok(after)
}

/// A rule may come before its repository, so only a name that is close to an existing one counts as a mistake.
fn check_pattern(config: &Config, pattern: &str) -> Result<()> {
    let is_plain = !pattern.is_empty() && !pattern.contains(|c: char| c.is_control() || "\"\\".contains(c));
    ensure!(is_plain, "{} is not a repository's name or a pattern", quoted(pattern));
    let names = repo_names(config);
    let is_known = config.rules.iter().any(|known| values::same_pattern(&known.pattern, pattern));
    if is_known || names.iter().any(|name| values::matches(pattern, name.as_str())) {
        return Ok(());
    }
    if let Some(similar) = nearest(pattern, names.iter().map(RepoName::as_str))
        && !pattern.contains(['*', '?', '['])
    {
        bail!("there is no repository {}; did you mean {similar}? If not, create it first", quoted(pattern));
    }
    warn(format!("{} matches no repository yet", quoted(pattern)));
    Ok(())
}

pub fn grant(Grant { who, role, pattern, dry_run }: &Grant, config: &Config) -> Result<()> {
    let pattern = values::pattern(pattern);
    let name = who.split(':').next().unwrap_or(who);
    let is_one_word = values::list(who).eq([who.as_str()]) && !who.contains(char::is_control);
    ensure!(is_one_word, "{} is not one user or group", quoted(who));
    match name.strip_prefix('@') {
        Some("all" | "anonymous") => {}
        Some(group) => check_group(config, group)?,
        None => check_user(config, &values::name(name)?)?,
    }
    check_pattern(config, pattern)?;
    let fields = json!({"who": who, "role": role, "pattern": pattern});
    let after =
        change(config, Mode::of(*dry_run), "grant", fields, |_, text| changes::with_grant(text, pattern, *role, who))?;
    if config.rules.is_empty() {
        say("this is the first rule: from now on, whatever no rule allows is refused, in every repository")?;
    }
    for (user, repo) in affected(&after, name, pattern) {
        let rights = rules::rights(&after, &user, &repo);
        if rights.exceed(*role, who.contains(':'))
            && let Some(grant) = describe_grants(&after, &user, &repo).first()
        {
            warn(format!("{user} still has {} access to {repo}, by {grant}", describe_rights(&rights)));
        }
    }
    conclude(*dry_run, &format!("granted {who} {} on {pattern}", role.name()))
}

pub fn revoke(Revoke { who, pattern, dry_run }: &Revoke, config: &Config) -> Result<()> {
    let fields = json!({"who": who, "pattern": pattern});
    let after = change(config, Mode::of(*dry_run), "revoke", fields, |config, text| {
        let new = changes::without_grant(text, pattern, who)?;
        ensure!(new != text, "{}", explain_missing_grant(config, who, pattern));
        Ok(new)
    })?;
    for (user, repo) in affected(&after, who.split(':').next().unwrap_or(who), values::pattern(pattern)) {
        if let Some(grant) = describe_grants(&after, &user, &repo).first() {
            warn(format!("{user} still has access to {repo}, by {grant}"));
        }
    }
    conclude(*dry_run, &format!("revoked {who} on {pattern}"))
}

/// Each user whom a grant is for, with each repository that it covers.
fn affected(config: &Config, who: &str, pattern: &str) -> Vec<(String, RepoName)> {
    let members = who.strip_prefix('@').and_then(|group| config.groups.get(group));
    let users = members.cloned().unwrap_or_else(|| vec![who.to_owned()]);
    let repos = repo_names(config).into_iter().filter(|repo| values::matches(pattern, repo.as_str()));
    repos.flat_map(|repo| users.iter().map(move |user| (user.clone(), repo.clone()))).collect()
}

fn conclude(dry_run: bool, done: &str) -> Result<()> {
    let caveat = if dry_run { "nothing was changed; without --dry-run, this would have " } else { "" };
    say(format!("{caveat}{done}"))
}

fn explain_missing_grant(config: &Config, who: &str, pattern: &str) -> String {
    if config.rules.is_empty() {
        return "there is no rule yet, so every user may write; the first 'git-lfs-host grant' ends that".to_owned();
    }
    let names_in = |rule: &Rule| rule.grants.iter().map(|grant| grant.who.to_string()).collect::<Vec<_>>();
    let (same, others): (Vec<&Rule>, _) =
        config.rules.iter().partition(|rule| values::same_pattern(&rule.pattern, pattern));
    let with_who = others.iter().filter(|rule| names_in(rule).iter().any(|name| name == who));
    let elsewhere: Vec<&str> = with_who.map(|rule| rule.pattern.as_str()).collect();
    let named_here: Vec<String> = same.into_iter().flat_map(names_in).collect();
    let mut hint =
        suggestion(who, named_here.iter().map(String::as_str)) + &suggestion(pattern, elsewhere.iter().copied());
    if hint.is_empty() && !elsewhere.is_empty() {
        hint = format!("; the rules for {} do", elsewhere.join(", "));
    }
    format!("no rule for {} names {}{hint}", quoted(pattern), quoted(who))
}

fn check_group(config: &Config, group: &str) -> Result<()> {
    let hint = suggestion(group, config.groups.keys().map(String::as_str).chain(["all", "anonymous"]));
    ensure!(config.groups.contains_key(group), "there is no group {}{hint}", quoted(group));
    Ok(())
}

pub fn group(command: &GroupCommand, config: &Config) -> Result<()> {
    let (Members { group, users }, what) = match command {
        GroupCommand::Add(members) => (members, "group-add"),
        GroupCommand::Remove(members) => (members, "group-remove"),
        GroupCommand::List { json } => return list_groups(config, *json),
    };
    let group = &values::name(group.strip_prefix('@').unwrap_or(group))?;
    let after = change(config, Mode::Apply, what, json!({"group": group, "members": users}), |config, text| {
        if let GroupCommand::Add(_) = command {
            return with_members(config, text, group, users);
        }
        check_group(config, group)?;
        let members = &config.groups[group];
        for user in users {
            let hint = suggestion(user, members.iter().map(String::as_str));
            ensure!(members.contains(user), "{} is not in {group}{hint}", quoted(user));
        }
        changes::without_members(text, group, users)
    })?;
    let members = after.groups[group].join(", ");
    say(format!("{group} has {}", if members.is_empty() { "no members" } else { &members }))
}

fn list_groups(config: &Config, as_json: bool) -> Result<()> {
    if as_json {
        let groups = config.groups.iter().map(|(name, members)| json!({"name": name, "members": members}));
        return output::json(&groups.collect::<Vec<_>>());
    }
    config.groups.iter().try_for_each(|(name, members)| say(format!("{name}  {}", members.join(" "))))
}

fn with_members(config: &Config, text: &[u8], group: &str, users: &[String]) -> Result<Vec<u8>> {
    let members = config.groups.get(group);
    if members.is_none() {
        ensure!(!["all", "anonymous"].contains(&group), "the group {} is built in", quoted(group));
        warn(format!("{group} is a new group{}", suggestion(group, config.groups.keys().map(String::as_str))));
    }
    let mut new = Vec::new();
    for user in users {
        check_user(config, &values::name(user)?)?;
        if !new.contains(user) && members.is_none_or(|members| !members.contains(user)) {
            new.push(user.clone());
        }
    }
    if new.is_empty() { Ok(text.to_owned()) } else { changes::with_members(text, group, &new) }
}
