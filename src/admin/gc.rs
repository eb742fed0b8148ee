//! `gc`.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use serde_json::json;

use super::change::{actor, audited};
use super::output::{amount, with_progress};
use super::targets::{Report, Targets};
use crate::config::{Config, values};
use crate::repo::{RepoName, Root};
use crate::upkeep::{self, Catalog, Deleted, Mode, Neighbors, Repository, gc};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Keep objects, and trash, that are newer than this; it must be longer than any push takes
    #[arg(long, value_name = "DURATION", default_value = "14d", value_parser = values::duration_flag)]
    grace: Duration,
    /// Go on in a repository that is shallow or partial or has no pointers at all, or beside one that cannot be read
    #[arg(long)]
    force: bool,
    /// Bring the trash back instead
    #[arg(long, conflicts_with_all = ["grace", "force"])]
    restore: bool,
}

pub fn run(args: &Args, config: Config) -> Result<()> {
    let mut neighbors = Neighbors::new();
    let purged = if args.targets.all && !args.restore { purge_deleted(args, &config)? } else { Vec::new() };
    args.targets.each_after(purged, config, |repository| report(repository, args, &mut neighbors))
}

/// Removes the deleted repositories whose grace period is over.
fn purge_deleted(args: &Args, config: &Config) -> Result<Vec<(RepoName, Result<Report>)>> {
    let root = Root::confined(config)?;
    let due = || -> Result<Vec<Deleted>> {
        let is_due = |deleted: &Deleted| deleted.is_purging || deleted.deleted_at <= Timestamp::now() - args.grace;
        Ok(Deleted::list(&root)?.into_iter().filter(is_due).collect())
    };
    let actor = actor();
    let catalog = if args.dry_run || due()?.is_empty() { None } else { Some(Catalog::open(config, &actor)?.0) };
    let purge = |deleted: Deleted| {
        let name = deleted.name.clone();
        let mut report = describe(&gc::Changes::default(), args.dry_run);
        report.json["purged"] = json!(true);
        let verb = if args.dry_run { "would be" } else { "was" };
        report.lines =
            vec![format!("the repository that was deleted at {:.0} {verb} removed for good", deleted.deleted_at)];
        let outcome = match &catalog {
            Some(catalog) => audited(config, "repo-purge", Some(name.as_str()), json!({}), || catalog.purge(&deleted)),
            None => Ok(()),
        };
        (name, outcome.map(|()| report))
    };
    // Under the lock, no restore can come in between.
    Ok(if args.dry_run || catalog.is_some() { due()?.into_iter().map(purge).collect() } else { Vec::new() })
}

fn report(repository: &Repository<'_>, args: &Args, neighbors: &mut Neighbors) -> Result<Report> {
    let mode = if args.dry_run { Mode::DryRun } else { Mode::Apply };
    let collected = with_progress(repository.repo.name.as_str(), |progress| {
        if args.restore {
            let restored = upkeep::restore_all(repository, mode, progress)?;
            return Ok(gc::Changes { restored, ..gc::Changes::default() });
        }
        gc::run(repository, &gc::Options { grace: args.grace, force: args.force, mode }, neighbors, progress)
    })?;
    Ok(describe(&collected, args.dry_run))
}

fn describe(collected: &gc::Changes, dry_run: bool) -> Report {
    let (mut lines, mut json) = (Vec::new(), json!({"dry_run": dry_run}));
    for (key, entries, done) in [
        ("trashed", &collected.trashed, "moved to the trash"),
        ("restored", &collected.restored, "brought back from the trash"),
        ("deleted", &collected.deleted, "deleted from the trash"),
    ] {
        let text;
        (text, json[key]) = amount(entries);
        json[key]["oids"] = entries.iter().map(|entry| json!(entry.oid)).collect();
        if !entries.is_empty() {
            lines.push(format!("{text} {}{done}", if dry_run { "would be " } else { "" }));
        }
    }
    if lines.is_empty() {
        lines.push("nothing to do".to_owned());
    }
    Report { lines, json, is_ok: true }
}
