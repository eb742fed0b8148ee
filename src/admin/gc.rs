//! `gc`.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::HumanBytes;
use serde_json::{Map, Value, json};

use super::change::{audited_with, log};
use super::deleted::{self, Fate};
use super::import::workspace;
use super::output::{amount, listing, with_progress};
use super::targets::{Report, Targets};
use crate::config::{Config, values};
use crate::repo::{Repo, Root};
use crate::store::Entry;
use crate::text::{count, shell_word};
use crate::upkeep::{self, Deleted, Mode, Progress, Repository, Run, gc};

/// The default grace period.
pub const GRACE: &str = "14d";

pub fn default_grace() -> Duration {
    values::duration(GRACE).expect("the default is valid")
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Keep objects, and trash, that are newer than this; it must be longer than any push takes
    #[arg(long, value_name = "DURATION", default_value = GRACE, value_parser = values::duration_flag)]
    grace: Duration,
    /// Go on in a repository that is shallow or partial or has no pointers at all, or beside one that cannot be read
    #[arg(long)]
    force: bool,
    /// Bring the trash back instead
    #[arg(long, conflicts_with_all = ["grace", "force"])]
    restore: bool,
    #[arg(skip)]
    is_nightly: bool,
}

impl Args {
    pub fn nightly() -> Self {
        Self {
            targets: Targets::all(),
            dry_run: false,
            grace: default_grace(),
            force: false,
            restore: false,
            is_nightly: true,
        }
    }

    fn mode(&self) -> Mode {
        Mode::of(self.dry_run)
    }
}

pub fn run(args: &Args, config: Config) -> Result<()> {
    let mut run = Run::begin();
    let earlier = if args.targets.all && !args.restore { clear_root(args, &config)? } else { Vec::new() };
    args.targets.each_after(earlier, config, |repository| report(repository, args, &mut run))
}

/// Works on what is no live repository: deleted ones, and imports that were given up.
pub fn clear_root(args: &Args, config: &Config) -> Result<Vec<(String, Result<Report>)>> {
    let mut reports = Vec::new();
    // A failure here must not keep gc from freeing space in the live repositories.
    match deleted::empty(config, args.grace, args.force, args.mode()) {
        Ok(fates) => {
            for (deleted, fate) in fates {
                // Programs take each object of the JSON for something that gc has worked on.
                if !(args.targets.json && matches!(fate, Ok(Fate::InGracePeriod))) {
                    reports.push((deleted.name.to_string(), fate.map(|fate| describe_fate(&deleted, &fate, args))));
                }
            }
        }
        Err(error) => reports.push(("(deleted repositories)".to_owned(), Err(error))),
    }
    for directory in workspace::list(&Root::confined(config)?)? {
        reports.extend(clear_import(&directory, args).transpose().map(|report| (workspace::LABEL.to_owned(), report)));
    }
    Ok(reports)
}

fn describe_fate(deleted: &Deleted, fate: &Fate, args: &Args) -> Report {
    let mut report = describe_changes(&gc::Changes::default(), args.dry_run);
    report.json["purged"] = json!(matches!(fate, Fate::Purged));
    let purge = format!("git-lfs-host repo purge {}", shell_word(deleted.name.as_str()));
    let outcome = match fate {
        Fate::Purged => format!("{} removed for good", if args.dry_run { "would be" } else { "was" }),
        Fate::InGracePeriod => format!("stays until {:.0}, unless you run '{purge}'", deleted.deleted_at + args.grace),
        Fate::Needed(dependents) => {
            report.json["needed_by"] = dependents.found.iter().map(|(name, _)| json!(name)).collect();
            format!("stays, because {dependents}; '{purge} --force' destroys it all the same")
        }
    };
    report.lines.push(format!("the repository that was deleted at {:.0} {outcome}", deleted.deleted_at));
    report
}

fn clear_import(directory: &Path, args: &Args) -> Result<Option<Report>> {
    let (bytes, mut report) = (workspace::bytes_in(directory), describe_changes(&gc::Changes::default(), args.dry_run));
    let what = format!("{} in {}", HumanBytes(bytes), directory.display());
    let Some(_flock) = workspace::lock_if_abandoned(directory, args.grace) else {
        let until = "it goes when that import finishes, or has rested for the grace period";
        report.lines.push(format!("kept {what}; {until}"));
        return Ok((!args.targets.json).then_some(report));
    };
    if !args.dry_run {
        fs::remove_dir_all(directory).with_context(|| format!("cannot remove {}", directory.display()))?;
    }
    report.json["partial"] = amount_of_uploads(&[bytes]).1;
    report.lines.push(format!("{what} {}removed", if args.dry_run { "would be " } else { "" }));
    Ok(Some(report))
}

pub fn report(repository: &Repository<'_>, args: &Args, run: &mut Run) -> Result<Report> {
    let name = repository.repo.name.as_str();
    let work = || with_progress(name, |progress| collect(repository, args, run, progress));
    let changes = audited_with(repository.config, "gc", Some(name), work, |changes| {
        changes.map_or(Some(json!({})), audit_fields).filter(|_| !args.dry_run)
    })?;
    let mut report = describe_changes(&changes, args.dry_run);
    let gc::Kept { for_others, for_git, uploads, .. } = &changes.kept;
    if report.lines.is_empty() && for_others.is_empty() && for_git.is_empty() && uploads.is_empty() {
        report.lines.push("nothing to do".to_owned());
    }
    describe_kept(&changes.kept, &repository.repo, args.grace, &mut report);
    Ok(report)
}

fn collect(repository: &Repository<'_>, args: &Args, run: &mut Run, progress: Progress<'_>) -> Result<gc::Changes> {
    if args.restore {
        let restored = upkeep::restore_all(repository, args.mode(), progress)?;
        return Ok(gc::Changes { restored, ..Default::default() });
    }
    let options = gc::Options { grace: args.grace, force: args.force, is_nightly: args.is_nightly };
    let swept = gc::sweep_uploads(repository, &options, run, args.mode())?;
    let plan = gc::plan(repository, &options, run, swept)?;
    if args.dry_run {
        return Ok(plan.changes);
    }
    if !plan.changes.deleted.is_empty() {
        // This line is there even if we are killed.
        let fields = json!({"deleting": listing(&plan.changes.deleted)});
        log(repository.config, "gc", Some(repository.repo.name.as_str()), &Ok(()), fields);
    }
    gc::apply(repository, plan, progress)
}

fn audit_fields(gc::Changes { trashed, restored, deleted, .. }: &gc::Changes) -> Option<Value> {
    let all = [("trashed", trashed), ("restored", restored), ("deleted", deleted)];
    let done = all.into_iter().filter(|(_, entries)| !entries.is_empty());
    let fields: Map<String, Value> = done.map(|(key, entries)| (key.to_owned(), listing(entries))).collect();
    (!fields.is_empty()).then(|| fields.into())
}

fn describe_changes(changes: &gc::Changes, dry_run: bool) -> Report {
    let (mut lines, mut json) = (Vec::new(), json!({"dry_run": dry_run}));
    let would = if dry_run { "would be " } else { "" };
    for (key, entries, done) in [
        ("trashed", &changes.trashed, "moved to the trash"),
        ("restored", &changes.restored, "brought back from the trash"),
        ("deleted", &changes.deleted, "deleted from the trash"),
    ] {
        json[key] = listing(entries);
        lines.extend((!entries.is_empty()).then(|| format!("{} {would}{done}", amount(entries).0)));
    }
    let text;
    (text, json["partial"]) = amount_of_uploads(&changes.abandoned_uploads);
    lines.extend((!changes.abandoned_uploads.is_empty()).then(|| format!("{text} {would}removed")));
    Report { lines, json, is_ok: true }
}

/// Says what holds the bytes that `usage` shows as unreferenced, trash or partial, and what frees them.
fn describe_kept(kept: &gc::Kept, repo: &Repo, grace: Duration, report: &mut Report) {
    let mut json = json!({"for_others": {}});
    let mut describe = |entries: &[Entry], why: String| {
        let (text, json) = amount(entries);
        report.lines.extend((!entries.is_empty()).then(|| format!("kept {text} {why}")));
        json
    };
    for (user, entries) in &kept.for_others {
        json["for_others"][user] = describe(entries, format!("that no ref here leads to, but that {user} needs"));
    }
    let git = format!("git --git-dir {}", shell_word(&repo.dir.to_string_lossy()));
    let mut advice = format!(
        "for commits that no ref leads to, as after a force push; they go once git has pruned those commits, which \
         the repository's owner can do now, while nobody pushes: {git} reflog expire --expire-unreachable=now --all \
         && {git} gc --prune=now"
    );
    if repo.dir.join("objects/info/alternates").exists() {
        advice = format!("for the repositories in objects/info/alternates, or {advice}");
    }
    json["for_git"] = describe(&kept.for_git, advice);
    let why = "that no pointer names yet, because a push may still bring one; they go after the grace period (--grace)";
    json["recent"] = describe(&kept.recent, why.to_owned());
    let newest = kept.trash.iter().map(|entry| entry.modified).max().unwrap_or_default();
    let end = newest.checked_add(grace).unwrap_or(newest);
    let why = format!("in the trash; the grace period ends at {end:.0}, or sooner with a shorter --grace");
    json["trash"] = describe(&kept.trash, why);

    let text;
    (text, json["partial"]) = amount_of_uploads(&kept.uploads);
    let why = "each goes once it is not in use and older than a day, or than a shorter --grace";
    report.lines.extend((!kept.uploads.is_empty()).then(|| format!("kept {text}; {why}")));
    report.json["kept"] = json;
}

fn amount_of_uploads(lengths: &[u64]) -> (String, Value) {
    let bytes = lengths.iter().sum();
    let text = format!("{} ({})", count(lengths.len(), "partial upload"), HumanBytes(bytes));
    (text, json!({"uploads": lengths.len(), "bytes": bytes}))
}
