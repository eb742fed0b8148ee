//! `backup`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::change::{actor, audited_with};
use super::output::{self, say, say_waiting, show_progress, warn, with_progress};
use super::targets::Targets;
use crate::config::{Config, values};
use crate::repo::{Repo, RepoName};
use crate::text::{count, shell_word};
use crate::upkeep::backup::prune::{self, Pruned, Sweep};
use crate::upkeep::backup::save::{self, IfGone, Summary};
use crate::upkeep::backup::{Backup, Snapshot, Snapshots, Waiting, verify};

#[derive(clap::Args)]
pub struct Args {
    /// The backup's directory; it is made if it is missing, but the one above it is not
    dir: PathBuf,
    /// Repositories, by name or path [default: the whole host]
    #[arg(value_name = "REPO", conflicts_with = "other")]
    repos: Vec<PathBuf>,
    /// Then drop the snapshots that are older than this, but never a repository's last one
    #[arg(long, value_name = "DURATION", value_parser = values::period, conflicts_with_all = ["list", "verify"])]
    keep: Option<Duration>,
    /// Start again where this host has had a backup that is gone now, as on a new disk
    #[arg(long, conflicts_with = "other")]
    new: bool,
    /// List the snapshots instead, oldest first
    #[arg(long, group = "other")]
    list: bool,
    /// With --list, print JSON
    #[arg(long, requires = "list", conflicts_with_all = ["verify", "prune"])]
    json: bool,
    /// Hash everything instead, and check that each snapshot is complete
    #[arg(long, group = "other")]
    verify: bool,
    /// With --keep, only drop snapshots and add none, as when the backup's disk is full
    #[arg(long, group = "other", requires = "keep")]
    prune: bool,
}

/// Only adding a snapshot needs a host, so a backup can be listed and verified on any machine.
pub fn run(args: &Args, config_file: Option<&Path>) -> Result<()> {
    if args.list {
        return list(&args.dir, args.json);
    }
    if args.verify {
        return verify(&args.dir);
    }
    let config = Config::load(config_file)?;
    if let Some(keep) = args.keep.filter(|_| args.prune) {
        return say_pruned(&prune(&config, &Backup::open_to_write(&args.dir, &say_waiting)?, keep, Sweep::Always)?);
    }
    let repos = Targets { repos: args.repos.clone(), all: false, json: false }.repos(&config)?;
    let if_gone = if args.new { IfGone::Start } else { IfGone::StartIfDeleted };
    let summary = save(&config, &args.dir, &repos, if_gone, &say_waiting)?;
    summary.notes.iter().chain(&summary.warnings).chain(&faults(&summary)).for_each(warn);
    repair_advice(&summary).for_each(warn);
    for (name, outcome) in &summary.repositories {
        let Ok(saved) = outcome else { continue };
        let (objects, new) = (count(saved.objects, "object"), saved.copied.objects);
        say(format!("{name}: {objects}, {new} new ({})", HumanBytes(saved.copied.bytes)))?;
        if saved.elsewhere > 0 {
            let objects = count(saved.elsewhere, "object");
            warn(format!(
                "{name}: its .lfsconfig names a store that is not on this host, so the backup lacks {objects}"
            ));
        }
    }
    if let Some(snapshot) = &summary.snapshot {
        say(format!("added snapshot {} to {}", snapshot.id, args.dir.display()))?;
    }
    ensure!(summary.snapshot.is_some(), "nothing could be saved");
    ensure!(summary.is_ok(), "the backup has found faults; everything else was saved, and no snapshot was dropped");
    args.keep.map_or(Ok(()), |keep| say_pruned(&prune(&config, &summary.backup, keep, Sweep::IfDropped)?))
}

pub fn save(config: &Config, dir: &Path, repos: &[Repo], if_gone: IfGone, waiting: Waiting<'_>) -> Result<Summary> {
    let request =
        save::Request { config, actor: &actor(), dir, repos, if_gone, waiting, with_progress: &show_progress };
    let fields = |summary: Option<&Summary>| {
        let snapshot = summary.and_then(|summary| Some(&summary.snapshot.as_ref()?.id));
        let faults = summary.map(|summary| faults(summary).len());
        Some(json!({"directory": dir.to_string_lossy(), "snapshot": snapshot, "faults": faults}))
    };
    audited_with(config, "backup", None, || save::run(&request), fields)
}

pub fn faults(summary: &Summary) -> Vec<String> {
    let mut lines = summary.faults.clone();
    for (name, outcome) in &summary.repositories {
        match outcome {
            Err(error) => lines.push(format!("{name}: it was not saved: {error:#}")),
            Ok(saved) => lines.extend(saved.faults.iter().map(|fault| format!("{name}: {fault}"))),
        }
    }
    lines
}

pub fn repair_advice(summary: &Summary) -> impl Iterator<Item = String> {
    let repairable =
        summary.repositories.iter().filter(|(_, outcome)| outcome.as_ref().is_ok_and(|saved| saved.can_repair));
    repairable.map(|(name, _)| {
        let [repo, dir] = [name.as_str(), &summary.backup.dir.to_string_lossy()].map(shell_word);
        format!("{name}: to take the backup's copies, run: git-lfs-host fsck {repo} --repair --from {dir}")
    })
}

pub fn prune(config: &Config, backup: &Backup, keep: Duration, sweep: Sweep) -> Result<Pruned> {
    let fields = |pruned: Option<&Pruned>| {
        let dropped = pruned.map(|pruned| &pruned.dropped);
        let fields = json!({"directory": backup.dir.to_string_lossy(), "dropped": dropped});
        dropped.is_none_or(|dropped| !dropped.is_empty()).then_some(fields)
    };
    audited_with(config, "backup-prune", None, || prune::run(backup, keep, sweep), fields)
}

fn say_pruned(pruned: &Pruned) -> Result<()> {
    pruned.warnings.iter().for_each(warn);
    for (id, names) in &pruned.spared {
        say(format!("kept snapshot {id}, which is the last one of {}", join(names)))?;
    }
    let (snapshots, objects) = (count(pruned.dropped.len(), "snapshot"), count(pruned.objects, "object"));
    say(format!("dropped {snapshots} and {objects} ({})", HumanBytes(pruned.bytes)))
}

fn join<'a>(names: impl IntoIterator<Item = &'a RepoName>) -> String {
    names.into_iter().map(RepoName::as_str).collect::<Vec<_>>().join(", ")
}

fn list(dir: &Path, as_json: bool) -> Result<()> {
    let snapshots = Snapshots::of(&Backup::open_unlocked(dir)?)?;
    let mut records: Vec<Value> = Vec::new();
    for Snapshot { id, time, is_whole, repositories, failed, .. } in &snapshots.all {
        let time = format!("{time:.0}");
        let saved = Vec::from_iter(repositories.iter().map(|member| &member.identity.name));
        let faulty = repositories.iter().filter(|member| member.has_faults).map(|member| &member.identity);
        let faulty = Vec::from_iter(faulty.chain(failed).map(|identity| &identity.name));
        if as_json {
            records.push(json!({"id": id, "time": time, "repositories": saved, "whole": is_whole, "faults": faulty}));
        } else {
            let faults = if faulty.is_empty() { String::new() } else { format!("  (faults in {})", join(faulty)) };
            say(format!("{id}  {time}  {}{}{faults}", if *is_whole { "" } else { "only " }, join(saved)))?;
        }
    }
    if as_json {
        output::json(&records)?;
    }
    snapshots.unreadable.iter().for_each(warn);
    ensure!(snapshots.unreadable.is_empty(), "not all snapshots can be read");
    Ok(())
}

fn verify(dir: &Path) -> Result<()> {
    let backup = Backup::open_to_read(dir, &say_waiting)?;
    let verified = with_progress("verify", |progress| verify::run(&backup, progress))?;
    verified.faults.iter().try_for_each(say)?;
    let (snapshots, objects) = (count(verified.snapshots, "snapshot"), count(verified.objects, "object"));
    say(format!("checked {snapshots} and {objects}, {}", count(verified.faults.len(), "fault")))?;
    ensure!(verified.snapshots > 0, "the backup has no snapshot that can be restored");
    let advice = "the next backup mends what it can, and a snapshot that it cannot may be removed from snapshots/";
    ensure!(verified.faults.is_empty(), "not all is well in {}; {advice}", dir.display());
    Ok(())
}
