//! `gc`.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::output::{amount, with_progress};
use super::targets::{Report, Targets};
use crate::config::{Config, values};
use crate::upkeep::{self, Mode, Neighbors, Repository, gc};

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
    args.targets.each(config, |repository| report(repository, args, &mut neighbors))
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
    let (mut lines, mut json) = (Vec::new(), json!({"dry_run": args.dry_run}));
    for (key, entries, done) in [
        ("trashed", &collected.trashed, "moved to the trash"),
        ("restored", &collected.restored, "brought back from the trash"),
        ("deleted", &collected.deleted, "deleted from the trash"),
    ] {
        let text;
        (text, json[key]) = amount(entries);
        json[key]["oids"] = entries.iter().map(|entry| json!(entry.oid)).collect();
        if !entries.is_empty() {
            lines.push(format!("{text} {}{done}", if args.dry_run { "would be " } else { "" }));
        }
    }
    if lines.is_empty() {
        lines.push("nothing to do".to_owned());
    }
    Ok(Report { lines, json, is_ok: true })
}
