//! One run of `backup`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use jiff::Timestamp;

use super::host;
use super::repository::{Job, Outcome};
use super::scan::{self, Found, Scan};
use super::target::{self, IfGone};
use crate::config::Config;
use crate::repo::{Repo, RepoName, Root};
use crate::upkeep::backup::directory::{Backup, Waiting, WriteError};
use crate::upkeep::backup::packs::{ObjectFormat, Packs};
use crate::upkeep::backup::restore;
use crate::upkeep::backup::saved::Saved;
use crate::upkeep::backup::snapshot::{HOST, Identity, Member, REPOSITORIES, Snapshot, Snapshots};
use crate::upkeep::backup::tree::{Attributes, Builder, SavedPath};
use crate::upkeep::catalog::{Catalog, remove};
use crate::upkeep::record::Record;
use crate::upkeep::repository::{Repository, WithProgress};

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

pub struct Summary {
    /// It is still locked for writing.
    pub backup: Backup,
    /// `None` if no repository could be saved.
    pub snapshot: Option<Snapshot>,
    pub repositories: Vec<(RepoName, Result<Outcome>)>,
    /// Those that belong to no one repository.
    pub faults: Vec<String>,
    pub notes: Vec<String>,
}

impl Summary {
    pub fn is_ok(&self) -> bool {
        let is_sound =
            |(_, outcome): &(RepoName, Result<Outcome>)| outcome.as_ref().is_ok_and(|saved| saved.faults.is_empty());
        self.faults.is_empty() && self.repositories.iter().all(is_sound)
    }
}

pub fn run(request: &Request<'_>) -> Result<Summary> {
    let Request { config, repos, .. } = *request;
    if repos.is_empty() {
        scan::check_root(config)?;
        restore::check_finished(config)?;
    }
    let (backup, notes) = target::open(config, request.dir, request.if_gone, request.waiting)?;
    let mut summary = Summary { backup, snapshot: None, repositories: Vec::new(), faults: Vec::new(), notes };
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
    let Request { config, actor, repos, .. } = *request;
    let Summary { backup, faults, notes, .. } = summary;
    let (time, earlier, is_whole) = (Timestamp::now(), Snapshots::of(backup)?, repos.is_empty());
    let mut previous = BTreeMap::new();
    for (snapshot, member) in earlier.members() {
        previous.entry(&member.identity).or_insert((snapshot, member));
    }
    let mut draft = Draft { request, backup, dir: backup.temporary("snapshot")?, previous, outcomes: BTreeMap::new() };

    let mut scan = Scan::of(&Catalog::lock(config, actor)?, repos)?;
    draft.save_missing(&scan)?;
    let catalog = Catalog::lock(config, actor)?;
    if is_whole {
        scan = Scan::of(&catalog, repos)?;
        draft.catch_up(&scan)?;
    }
    let mut failed = Vec::new();
    if let Some(last) = earlier.all.iter().rfind(|snapshot| snapshot.is_whole).filter(|_| is_whole) {
        let identities = last.repositories.iter().map(|member| &member.identity).chain(&last.failed);
        for identity in identities.filter(|identity| !draft.outcomes.contains_key(identity)) {
            let Some((_, member)) = draft.previous.get(identity) else { continue };
            if let Some(fault) = scan::explain_absence(&catalog, member)? {
                faults.push(fault);
                failed.push(identity.clone());
            }
        }
    }
    let last_host_tree = earlier.all.last().and_then(|snapshot| snapshot.host_tree().ok());
    let mut host_tree =
        Builder::new(backup, draft.dir.join(HOST), Attributes::of(&catalog.owner), last_host_tree.as_ref());
    faults.extend(host::save(&mut host_tree, &catalog, &scan)?);
    let (host_index, root) = (host_tree.finish()?, SavedPath(catalog.top.clone()));
    drop(catalog);
    faults.append(&mut scan.faults);
    notes.append(&mut scan.notes);
    notes.extend(earlier.unreadable.iter().cloned());

    let mut members = Vec::new();
    for (identity, (path, outcome)) in draft.outcomes {
        summary.repositories.push((identity.name.clone(), outcome));
        match summary.repositories.last() {
            Some((_, Ok(saved))) => members.push(Member {
                identity,
                path: SavedPath(path),
                index: saved.index,
                has_faults: !saved.faults.is_empty(),
            }),
            _ => failed.push(identity),
        }
    }
    if members.is_empty() {
        ensure!(!failed.is_empty(), "the root has no repositories any more");
        return Ok(());
    }
    let mut snapshot = Snapshot {
        id: Snapshots::new_id(&backup.dir, time),
        number: earlier.all.last().map_or(1, |last| last.number + 1),
        time,
        is_whole,
        root,
        host_index,
        repositories: members,
        failed,
        packs: tidy_packs(backup, faults)?,
        dir: draft.dir,
    };
    snapshot.publish(backup)?;
    summary.snapshot = Some(snapshot);
    Ok(())
}

/// Merges small packs, and returns the paths of all.
fn tidy_packs(backup: &Backup, faults: &mut Vec<String>) -> Result<Vec<SavedPath>> {
    let mut paths = Vec::new();
    for packs in ObjectFormat::ALL.map(|format| Packs { backup, format }) {
        if let Err(error) = packs.merge_small_packs() {
            faults.push(format!("the backup's packs cannot be merged, so check it with --verify: {error:#}"));
        }
        for pack in packs.list()? {
            paths.push(SavedPath(pack.strip_prefix(&backup.dir)?.to_owned()));
        }
    }
    Ok(paths)
}

/// The snapshot that is being built.
struct Draft<'a> {
    request: &'a Request<'a>,
    backup: &'a Backup,
    dir: PathBuf,
    /// Each repository in the last snapshot that has it.
    previous: BTreeMap<&'a Identity, (&'a Snapshot, &'a Member)>,
    /// With each repository's path from the root.
    outcomes: BTreeMap<Identity, (PathBuf, Result<Outcome>)>,
}

impl Draft<'_> {
    fn save_missing(&mut self, scan: &Scan) -> Result<()> {
        for found in &scan.repositories {
            if self.outcomes.contains_key(&found.identity) {
                continue;
            }
            let outcome = match self.save(found) {
                Err(error) if error.is::<WriteError>() => return Err(error),
                Err(error) => remove(&self.tree_directory(&found.path)).map(|()| Err(error))?,
                outcome => outcome,
            };
            self.outcomes.insert(found.identity.clone(), (found.path.clone(), outcome));
        }
        Ok(())
    }

    /// Forgets the repositories that have lost their names, and saves those that are new or have failed.
    fn catch_up(&mut self, scan: &Scan) -> Result<()> {
        for (identity, (path, outcome)) in std::mem::take(&mut self.outcomes) {
            if outcome.is_ok() && scan.repositories.iter().any(|found| found.identity == identity) {
                self.outcomes.insert(identity, (path, outcome));
            } else {
                remove(&self.tree_directory(&path))?;
            }
        }
        self.save_missing(scan)
    }

    fn tree_directory(&self, path: &Path) -> PathBuf {
        self.dir.join(REPOSITORIES).join(path)
    }

    fn save(&self, found: &Found) -> Result<Outcome> {
        let (Request { config, actor, with_progress, .. }, backup) = (self.request, self.backup);
        let root = Root::of(config);
        let repository = &Repository::new(config, &root, found.repo.clone(), actor);
        let last = self.previous.get(&found.identity);
        // If the last snapshot is corrupt, this one is made without its help.
        let previous = last.and_then(|(snapshot, member)| Saved::open(snapshot, member).ok());
        let has_pack = |pack: &SavedPath| backup.dir.join(&pack.0).exists();
        let packs_are_intact = last.is_some_and(|(snapshot, _)| snapshot.packs.iter().all(has_pack));
        let mut outcome = None;
        with_progress(found.identity.name.as_str(), &mut |progress| {
            let job = Job { backup, repository, previous: previous.as_ref(), packs_are_intact, progress };
            outcome = Some(job.save(&self.tree_directory(&found.path)));
        });
        outcome.expect("the work is always called")
    }
}
