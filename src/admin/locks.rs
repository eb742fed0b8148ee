//! `locks list` and `locks release`.

use std::time::Duration;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use serde_json::json;

use super::targets::{Report, Targets};
use crate::config::{Config, values};
use crate::store::{Lock, LockPath};
use crate::text::quoted;
use crate::upkeep::{self, Repository};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List file locks
    List(Targets),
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
        Command::List(targets) => {
            return targets.each(config, |repository| Ok(report("locks", "", repository.store()?.locks().all()?)));
        }
        Command::Release(args) => args,
    };
    let chosen = args.operation || !args.locks.is_empty() || args.owner.is_some() || args.older_than.is_some();
    ensure!(chosen, "say which locks: by path, by id, --owner, --older-than or --operation");
    let targets = Targets { repos: args.repo.iter().map(Into::into).collect(), all: args.all, json: args.json };
    targets.each(
        config,
        |repository| if args.operation { release_operation(repository) } else { release(repository, &args) },
    )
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
    Ok(report("released", "released ", upkeep::locks::release(repository, &locks)?))
}

fn release_operation(repository: &Repository<'_>) -> Result<Report> {
    let held = upkeep::locks::force_off_operation(repository)?;
    let line = held.as_ref().map_or("no operation holds it".to_owned(), |operation| format!("forced off {operation}"));
    Ok(Report { lines: vec![line], json: json!({"operation": held.map(|operation| operation.to_json())}), sound: true })
}

fn report(key: &str, verb: &str, mut locks: Vec<Lock>) -> Report {
    locks.sort_by_cached_key(|lock| lock.path.to_string());
    let line = |Lock { id, path, owner, locked_at, .. }: &Lock| format!("{verb}{id}  {locked_at}  {owner}  {path}");
    let lines = if locks.is_empty() { vec![format!("{verb}no locks")] } else { locks.iter().map(line).collect() };
    Report { lines, json: json!({key: locks}), sound: true }
}
