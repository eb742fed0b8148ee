//! `expire`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use indicatif::HumanBytes;
use serde_json::json;

use super::change::audited_with;
use super::gc::{GRACE, default_grace};
use super::output::{amount, listing, with_progress};
use super::targets::{Report, Targets};
use crate::config::{Config, values};
use crate::upkeep::expire::{self, GuardedPlan, Version};
use crate::upkeep::{Repository, Run};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// List what would expire, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Keep objects that were uploaded or claimed within this time; it must be longer than any push takes
    #[arg(long, value_name = "DURATION", default_value = GRACE, value_parser = values::duration_flag)]
    grace: Duration,
    /// Go on beside a repository that cannot be read, or where the hooks that guard pushes cannot be installed
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args, config: Config, named_file: Option<&Path>) -> Result<()> {
    let mut run = Run::begin();
    args.targets.each(config, |repository| report(repository, args, named_file, &mut run))
}

/// For `maintain`.
pub fn run_unattended(repository: &Repository<'_>, named_file: Option<&Path>, run: &mut Run) -> Result<()> {
    let args = Args { targets: Targets::all(), dry_run: false, grace: default_grace(), force: false };
    report(repository, &args, named_file, run).map(drop)
}

fn report(repository: &Repository<'_>, args: &Args, named_file: Option<&Path>, run: &mut Run) -> Result<Report> {
    let mut notes = Vec::new();
    let versions = if repository.retention().is_empty() {
        notes.push("no [retention] section matches it, so everything is kept".to_owned());
        Vec::new()
    } else {
        let timeline = expire::read_timeline(repository, run.started)?;
        let plan = expire::plan(repository, &timeline, args.grace, run)?;
        if let Some(doubt) = plan.doubt.as_ref().filter(|_| !args.force && !plan.versions.is_empty()) {
            bail!("{doubt}; use --force to go on");
        }
        if args.dry_run {
            plan.versions
        } else {
            let mut plan = expire::guard(repository, plan, named_file, args.force)?;
            notes.extend(plan.note.take());
            apply(repository, plan)?
        }
    };

    let entries: Vec<_> = versions.iter().map(|version| version.entry).collect();
    let (total, summary) = (amount(&entries).0, listing(&entries));
    let mut lines: Vec<String> = versions.iter().filter(|_| args.dry_run).map(describe).collect();
    lines.append(&mut notes);
    lines.push(match (versions.is_empty(), args.dry_run) {
        (true, _) => "nothing to expire".to_owned(),
        (false, true) => format!("{total} would expire"),
        (false, false) => {
            format!("{total} expired; 'gc --restore' undoes that, until a gc after the grace period frees the space")
        }
    });
    let record = |Version { entry, path, commit, date, .. }: &Version| json!({"oid": entry.oid, "size": entry.size, "path": path, "commit": commit.as_str(), "date": date});
    let records: Vec<_> = versions.iter().filter(|_| args.targets.json).map(record).collect();
    Ok(Report { lines, json: json!({"dry_run": args.dry_run, "expired": summary, "versions": records}), is_ok: true })
}

fn describe(Version { entry, path, commit, date, .. }: &Version) -> String {
    let date = date.map_or("no date".to_owned(), |date| date.strftime("%Y-%m-%d").to_string());
    format!("{path}  {commit:.12}  {date}  {}", HumanBytes(entry.size))
}

fn apply(repository: &Repository<'_>, plan: GuardedPlan) -> Result<Vec<Version>> {
    let (name, due) = (repository.repo.name.as_str(), plan.due());
    if due == 0 {
        return Ok(Vec::new());
    }
    let work = || with_progress(name, |progress| expire::apply(repository, plan, progress));
    audited_with(repository.config, "expire", Some(name), work, |expired| {
        let oids = expired.map(|versions| Vec::from_iter(versions.iter().map(|version| version.entry.oid)));
        Some(json!({"due": due, "oids": oids}))
    })
}
