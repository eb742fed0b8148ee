//! `maintain`: the nightly work. It backs up, checks a share of the objects, and then frees space.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use serde_json::json;

use super::change::{actor, audited};
use super::output::{warn, with_progress};
use super::targets::Targets;
use super::{backup, expire, fsck, gc, metrics};
use crate::config::Config;
use crate::repo::Root;
use crate::sys;
use crate::upkeep::backup::prune::Sweep;
use crate::upkeep::backup::save::{self, IfGone};
use crate::upkeep::backup::{Backup, is_empty, restore, verify};
use crate::upkeep::fsck::{Share, lender};
use crate::upkeep::record::{self, Check, NightlyRun, Record};
use crate::upkeep::{Repository, Run};

/// How many of its lines a run leaves for `doctor`.
const RECORDED_MESSAGES: usize = 10;

const DAY: Duration = Duration::from_hours(24);

struct Night<'a> {
    config: &'a Config,
    /// All that it has printed.
    messages: Vec<String>,
    is_ok: bool,
    repaired: usize,
}

pub fn run(config: &Config, named_file: Option<&Path>) -> Result<()> {
    let started = sys::now();
    let mut night = Night { config, messages: Vec::new(), is_ok: true, repaired: 0 };
    // Nothing must be written into the mount point of a disk that is not mounted.
    let has_root = night.attempt("", save::check_root(config)).is_some();
    let _lock = match has_root.then(|| record::lock_nightly_run(config)) {
        Some(Ok(lock)) => Some(lock.context("another 'git-lfs-host maintain' is still running")?),
        // gc is the way out of a full disk, so the work goes on without the lock and the record.
        _ => None,
    };
    if has_root {
        let _ = Record::update(config, |record| record.running_since = Some(started));
        let outcome = night.work(named_file);
        night.attempt("", outcome);
    }
    if let Some(file) = &config.maintenance.metrics_file {
        let run = metrics::Run { started, is_ok: night.is_ok, repaired: night.repaired };
        night.attempt("", metrics::write(file, config, &run));
    }
    if has_root {
        let messages = night.messages.iter().take(RECORDED_MESSAGES).cloned().collect();
        let run = NightlyRun { started, finished: sys::now(), is_ok: night.is_ok, messages };
        night.attempt("", Record::update(config, |record| (record.last_run, record.running_since) = (Some(run), None)));
    }
    audited(config, "maintain", None, json!({}), || {
        ensure!(night.is_ok, "the nightly work has met faults");
        Ok(())
    })
}

impl Night<'_> {
    fn work(&mut self, named_file: Option<&Path>) -> Result<()> {
        let (config, maintenance) = (self.config, &self.config.maintenance);
        restore::check_finished(config)?;
        let backup = maintenance.backup.as_deref().and_then(|dir| self.back_up(dir));
        let may_delete = self.is_ok;
        if let Some(period) = maintenance.verify {
            self.check(period, backup.as_ref())?;
        }
        ensure!(may_delete, "nothing was deleted, because the backup has not succeeded");
        if let Some((backup, keep)) = backup.zip(maintenance.keep) {
            let pruned = self.attempt("backup", backup::prune(config, &backup, keep, Sweep::IfDropped));
            pruned.unwrap_or_default().warnings.iter().for_each(|warning| self.say("backup", warning));
        }
        if maintenance.expire {
            let mut run = Run::begin();
            self.each("expire", |_, repository| expire::run_unattended(repository, named_file, &mut run))?;
        }
        let (args, mut run) = (gc::Args::nightly(), Run::begin());
        for (name, outcome) in self.attempt("gc", gc::clear_root(&args, config)).unwrap_or_default() {
            self.attempt(&format!("gc: {name}"), outcome);
        }
        self.each("gc", |_, repository| gc::report(repository, &args, &mut run).map(drop))
    }

    /// Returns the backup for repairs, if it can be opened at all.
    fn back_up(&mut self, dir: &Path) -> Option<Backup> {
        let Some(summary) = self.attempt("backup", backup::save(self.config, dir, &[], IfGone::Fail, &|| {})) else {
            return Backup::open_to_read(dir, &|| {}).ok();
        };
        summary.warnings.iter().for_each(|warning| self.say("backup", warning));
        backup::faults(&summary).iter().for_each(|fault| self.fault("backup", fault));
        if self.config.maintenance.verify.is_none() {
            backup::repair_advice(&summary).for_each(|advice| self.say("backup", &advice));
        }
        Some(summary.backup)
    }

    /// Hashes tonight's share of the objects, in the stores and in the backup, and looks for missing ones.
    fn check(&mut self, period: Duration, backup: Option<&Backup>) -> Result<()> {
        let (now, mut check) = (sys::now(), Record::read(self.config).unwrap_or_default().check);
        let share = tonights_share(&check, period, now);
        check.has_gap &= share.0.start > 0;
        let has_saved_all = self.is_ok;
        self.each("check", |night, repository| {
            // A repair must not fill the mount point of a disk that is not mounted, and so end the backup's complaint.
            let has_empty_store = |repository: &Repository<'_>| is_empty(&repository.repo.dir.join("lfs"));
            if !has_saved_all
                && (has_empty_store(repository) || lender(repository).as_ref().is_some_and(has_empty_store))
            {
                check.has_gap = true;
                return Ok(());
            }
            let is_complete = night.check_repository(repository, &share, backup);
            check.has_gap |= !matches!(is_complete, Ok(true));
            is_complete.map(drop)
        })?;
        if let Some(backup) = backup {
            let faults = with_progress("backup", |progress| verify::check_share(backup, &share, progress));
            for fault in self.attempt("check: backup", faults).unwrap_or_default() {
                self.fault("check: backup", &fault);
            }
        }
        let recorded = Record::update(self.config, |record| {
            if share.is_last() && !check.has_gap {
                record.last_check = Some(sys::now());
            }
            let next = if share.is_last() { Check::default() } else { Check { position: share.0.end, ..check } };
            record.check = Check { last_share_at: Some(now), ..next };
        });
        self.attempt("check", recorded);
        Ok(())
    }

    /// Returns whether it could read all of the share.
    fn check_repository(
        &mut self,
        repository: &Repository<'_>,
        share: &Share,
        backup: Option<&Backup>,
    ) -> Result<bool> {
        let (repo, checked) = (&repository.repo, fsck::check_unattended(repository, share, backup)?);
        let subject = format!("check: {}", repo.name);
        fsck::faults(&checked).iter().for_each(|fault| self.fault(&subject, fault));
        fsck::repairs(&checked).for_each(|line| self.say(&subject, &line));
        self.repaired += checked.repaired.len();
        if share.is_last() {
            for pack in repo.git().corrupt_packs(&repo.dir.join("objects"))? {
                let advice = "see \"Replacing a damaged repository\" in docs/backup.md";
                self.fault(&subject, &format!("git's pack {} is corrupt; {advice}", pack.display()));
            }
        }
        Ok(checked.unreadable.is_empty())
    }

    /// A fault in one repository does not keep the rest from their turn.
    fn each(&mut self, step: &str, mut work: impl FnMut(&mut Self, &Repository<'_>) -> Result<()>) -> Result<()> {
        let (config, root, actor) = (self.config, Root::of(self.config), actor());
        for repo in Targets::all().repos(config)? {
            let repository = Repository::new(config, &root, repo, &actor);
            let outcome = work(self, &repository);
            // An administrator may have renamed or deleted it meanwhile.
            if repository.repo.dir.exists() {
                self.attempt(&format!("{step}: {}", repository.repo.name), outcome);
            }
        }
        Ok(())
    }

    fn attempt<T>(&mut self, subject: &str, outcome: Result<T>) -> Option<T> {
        outcome.inspect_err(|error| self.fault(subject, &format!("{error:#}"))).ok()
    }

    fn fault(&mut self, subject: &str, message: &str) {
        self.is_ok = false;
        self.say(subject, message);
    }

    fn say(&mut self, subject: &str, message: &str) {
        let line = if subject.is_empty() { message.to_owned() } else { format!("{subject}: {message}") };
        warn(&line);
        self.messages.push(line);
    }
}

/// The part of all objects that the time since the last run is of the period, and at least a day's part.
fn tonights_share(check: &Check, period: Duration, now: Timestamp) -> Share {
    let elapsed = check.last_share_at.and_then(|last| Duration::try_from(now.duration_since(last)).ok());
    let seconds = elapsed.unwrap_or_default().max(DAY).min(period).as_secs().max(1);
    let all = Share::ALL.0.end;
    let width = (u128::from(all) * u128::from(seconds)).div_ceil(period.as_secs().max(1).into()) as u64;
    // A run that is due for everything does not stop at the end of the check that was under way.
    if width >= all { Share::ALL } else { Share(check.position..(check.position + width).min(all)) }
}
