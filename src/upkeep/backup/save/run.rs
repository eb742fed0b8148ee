//! One run of `backup`.

use std::path::Path;

use anyhow::Result;

use super::draft::Draft;
use super::repository::Outcome;
use super::scan::{self, Scan};
use super::target::{self, IfGone};
use crate::config::Config;
use crate::repo::{Repo, RepoName};
use crate::upkeep::backup::directory::{Backup, Waiting};
use crate::upkeep::backup::restore;
use crate::upkeep::backup::snapshot::{Member, Snapshot, Snapshots};
use crate::upkeep::catalog::Catalog;
use crate::upkeep::record::Record;
use crate::upkeep::repository::WithProgress;

/// What to save, and where.
pub struct Request<'a> {
    pub config: &'a Config,
    pub actor: &'a str,
    pub dir: &'a Path,
    /// None means the whole host.
    pub repos: &'a [Repo],
    pub if_gone: IfGone,
    pub waiting: Waiting<'a>,
    pub with_progress: WithProgress<'a>,
}

/// What a run has done.
pub struct Summary {
    /// It is still locked for writing.
    pub backup: Backup,
    /// `None` if no repository could be saved.
    pub snapshot: Option<Snapshot>,
    pub repositories: Vec<(RepoName, Result<Outcome>)>,
    /// Those that belong to no one repository.
    pub faults: Vec<String>,
    /// What has changed in a way that may be an accident. Each is said only once.
    pub warnings: Vec<String>,
    /// What is worth knowing, but not each night.
    pub notes: Vec<String>,
}

impl Summary {
    pub fn is_ok(&self) -> bool {
        let is_sound =
            |(_, outcome): &(RepoName, Result<Outcome>)| outcome.as_ref().is_ok_and(|saved| saved.faults.is_empty());
        self.snapshot.is_some() && self.faults.is_empty() && self.repositories.iter().all(is_sound)
    }
}

pub fn run(request: &Request<'_>) -> Result<Summary> {
    let Request { config, repos, .. } = *request;
    if repos.is_empty() {
        scan::check_root(config)?;
        restore::check_finished(config)?;
    }
    let (backup, notes) = target::open(config, request.dir, request.if_gone, request.waiting)?;
    let mut summary =
        Summary { backup, snapshot: None, repositories: Vec::new(), faults: Vec::new(), warnings: Vec::new(), notes };
    let outcome = add_snapshot(request, &mut summary);
    // After a full disk, this gives the space back.
    let cleared = summary.backup.clear_temporary();
    outcome.and(cleared)?;
    if let Err(error) = Record::update(config, |record| note_success(record, &summary)) {
        summary.notes.push(format!("doctor and status will not know of this backup: {error:#}"));
    }
    Ok(summary)
}

fn note_success(record: &mut Record, summary: &Summary) {
    let Some(snapshot) = &summary.snapshot else { return };
    for Member { identity, .. } in snapshot.repositories.iter().filter(|member| !member.has_faults) {
        record.last_backups.insert(identity.name.clone(), (identity.generation, snapshot.time));
    }
    if snapshot.is_whole && summary.is_ok() {
        record.last_backup = Some(snapshot.time);
    }
}

fn add_snapshot(request: &Request<'_>, summary: &mut Summary) -> Result<()> {
    let Request { config, actor, repos, with_progress, .. } = *request;
    summary.backup.catch_up_on_purges(config)?;
    let (earlier, is_whole) = (Snapshots::of(&summary.backup)?, repos.is_empty());
    let mut draft = Draft::new(&summary.backup, &earlier)?;
    let mut scan = Scan::of(&Catalog::lock(config, actor)?, repos)?;
    draft.add_repositories(&scan, config, actor, with_progress)?;

    let catalog = Catalog::lock(config, actor)?;
    if is_whole {
        scan = Scan::of(&catalog, repos)?;
        draft.keep_only(&scan, &catalog)?;
        draft.add_repositories(&scan, config, actor, with_progress)?;
    }
    let host = draft.add_host(&scan, &catalog)?;
    drop(catalog);

    summary.snapshot = draft.publish(host, is_whole)?;
    summary.repositories =
        draft.outcomes.into_iter().map(|(identity, (_, outcome))| (identity.name, outcome)).collect();
    summary.faults = [draft.faults, scan.faults].concat();
    summary.warnings = draft.warnings;
    summary.notes.extend(scan.notes.into_iter().chain(earlier.unreadable));
    Ok(())
}
