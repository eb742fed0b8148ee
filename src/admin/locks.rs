//! `locks list` and `locks release`. `lock_check.rs` has `locks check`.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::HumanDuration;
use jiff::Timestamp;
use serde_json::json;

use super::lock_check;
use super::targets::{Report, Targets};
use crate::access;
use crate::config::{Config, values};
use crate::store::{Lock, LockPath};
use crate::text::quoted;
use crate::upkeep::{self, Repository};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List file locks, with their age, and mark those whose owner is no longer a user
    List(Targets),
    /// Explain what a user's request for a lock would get, and why
    Check(lock_check::Args),
    /// Release the file locks that match all that is given, or the operation lock
    Release(Release),
}

#[derive(clap::Args)]
pub struct Release {
    /// The repository, by name or path
    #[arg(required_unless_present = "all")]
    repo: Option<String>,
    /// Locks, each by its path or its id
    #[arg(value_name = "PATH_OR_ID")]
    locks: Vec<String>,
    /// Locks of this user
    #[arg(long, value_name = "NAME")]
    owner: Option<String>,
    /// Locks older than this, such as 30d
    #[arg(long, value_name = "DURATION", value_parser = values::duration_flag)]
    older_than: Option<Duration>,
    /// Force the operation lock off; the work that holds it stops at a safe point
    #[arg(long, conflicts_with_all = ["locks", "owner", "older_than"])]
    operation: bool,
    /// All repositories under host.root, else under the home directory
    #[arg(long, conflicts_with = "repo")]
    all: bool,
    /// Print JSON: an array with one object for each repository
    #[arg(long)]
    json: bool,
}

pub fn run(command: Command, config: Config) -> Result<()> {
    let args = match command {
        Command::List(targets) => return targets.each(config, list),
        Command::Check(args) => return lock_check::run(&args, config),
        Command::Release(args) => args,
    };
    let chosen = args.operation || !args.locks.is_empty() || args.owner.is_some() || args.older_than.is_some();
    ensure!(chosen, "say which locks: by path, by id, --owner, --older-than or --operation");
    let targets = Targets { repos: args.repo.iter().map(Into::into).collect(), all: args.all, json: args.json };
    if args.operation {
        return targets.each(config, release_operation);
    }
    targets.each(config, |repository| release(repository, &args))
}

fn list(repository: &Repository<'_>) -> Result<Report> {
    let (mut lines, mut records) = (Vec::new(), Vec::new());
    let mut is_gone = HashMap::new();
    for lock in sorted(repository.store()?.locks().all()?) {
        let age = Duration::try_from(Timestamp::now().duration_since(lock.locked_at)).unwrap_or_default();
        let ask = || access::is_former_user(repository.config, repository.root, &repository.repo, &lock.owner);
        let owner_is_gone = *is_gone.entry(lock.owner.clone()).or_insert_with(ask);
        let mark = if owner_is_gone { "; its owner is no longer a user" } else { "" };
        lines.push(format!("{}  ({} old{mark})", describe(&lock), HumanDuration(age)));

        let mut record = json!(lock);
        record["age_seconds"] = json!(age.as_secs());
        record["owner_gone"] = json!(owner_is_gone);
        records.push(record);
    }
    if records.is_empty() {
        lines.push("no locks".to_owned());
    }
    Ok(Report { lines, json: json!({"locks": records}), is_ok: true })
}

fn release(repository: &Repository<'_>, args: &Release) -> Result<Report> {
    let store = repository.store()?.locks();
    let mut locks = store.all()?;
    let is_named = |lock: &Lock, name: &str| {
        lock.id.to_string() == name || LockPath::parse(name).is_ok_and(|path| store.key(&path) == store.key(&lock.path))
    };
    for name in &args.locks {
        ensure!(locks.iter().any(|lock| is_named(lock, name)), "no lock has the path or id {}", quoted(name));
    }
    locks.retain(|lock| {
        (args.locks.is_empty() || args.locks.iter().any(|name| is_named(lock, name)))
            && args.owner.as_ref().is_none_or(|owner| lock.owner == *owner)
            && args.older_than.is_none_or(|age| lock.locked_at <= Timestamp::now() - age)
    });
    let released = sorted(upkeep::locks::release(repository, &locks)?);
    let mut lines: Vec<String> = released.iter().map(|lock| format!("released {}", describe(lock))).collect();
    if lines.is_empty() {
        lines.push("released no locks".to_owned());
    }
    Ok(Report { lines, json: json!({"released": released}), is_ok: true })
}

fn release_operation(repository: &Repository<'_>) -> Result<Report> {
    let held = upkeep::locks::force_off_operation(repository)?;
    let line = held.as_ref().map_or("no operation holds it".to_owned(), |operation| format!("forced off {operation}"));
    Ok(Report { lines: vec![line], json: json!({"operation": held.map(|operation| operation.to_json())}), is_ok: true })
}

fn sorted(mut locks: Vec<Lock>) -> Vec<Lock> {
    locks.sort_by_cached_key(|lock| lock.path.to_string());
    locks
}

fn describe(Lock { id, path, owner, locked_at, .. }: &Lock) -> String {
    format!("{id}  {locked_at}  {owner}  {path}")
}
