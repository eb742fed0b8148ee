//! Saving one repository.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use super::history::{self, History};
use super::lfs::{Amount, Copier, Objects};
use crate::object::Oid;
use crate::repo::Repo;
use crate::repo::git::Git;
use crate::repo::pointer::{self, Pointers};
use crate::store::Lock;
use crate::store::disk::Note;
use crate::sys;
use crate::text::shell_word;
use crate::upkeep::backup::directory::{Backup, is_empty};
use crate::upkeep::backup::objects::relative_path;
use crate::upkeep::backup::packs::{ObjectFormat, Packs, View};
use crate::upkeep::backup::purges::Log;
use crate::upkeep::backup::refs::Refs;
use crate::upkeep::backup::saved::{Details, List, Saved};
use crate::upkeep::backup::tree::{Attributes, Builder, Links, OWN_FILES, SavedPath};
use crate::upkeep::fsck::{self, MissingObject};
use crate::upkeep::repository::{Progress, Repository};

/// How often a repository is read, if gc or expire keep overtaking us.
const MAX_ATTEMPTS: usize = 10;

/// What is not copied from a git directory, because it is saved in another way or has no meaning after a restore.
const NOT_COPIED: [&str; 14] = [
    "HEAD",
    "refs",
    "packed-refs",
    "reftable",
    "shallow",
    "objects",
    "lfs",
    "logs",
    "worktrees",
    "modules",
    "gc.pid",
    "gc.log",
    "FETCH_HEAD",
    OWN_FILES,
];

/// What was saved of one repository, and its faults.
pub struct Outcome {
    pub(super) index: Oid,
    /// It has none of the history that the last snapshot has.
    pub(super) is_replacement: bool,
    pub objects: usize,
    /// How many more are left to the server that `.lfsconfig` names.
    pub elsewhere: usize,
    /// What was new to the backup.
    pub copied: Amount,
    pub faults: Vec<String>,
    pub(super) warnings: Vec<String>,
    /// Whether the backup has a good copy of an object that the server has lost.
    pub can_repair: bool,
}

/// The saving of one repository.
pub struct Job<'a> {
    pub backup: &'a Backup,
    pub repository: &'a Repository<'a>,
    /// The same repository in the last snapshot that has it.
    pub previous: Option<&'a Saved>,
    pub packs_are_intact: bool,
    pub progress: Progress<'a>,
}

impl Job<'_> {
    /// Writes the repository's tree in `target`.
    pub fn save(&self, target: &Path) -> Result<Outcome> {
        let Self { backup, repository, previous, progress, .. } = *self;
        let (repo, lfs) = (&repository.repo, repository.repo.dir.join("lfs"));
        let lost_store = previous.filter(|saved| saved.has_lost_store(repository));
        ensure!(
            lost_store.is_none() || !is_empty(&lfs),
            "{} is empty; is its disk mounted? If it is a new disk, run 'git-lfs-host fsck {} --repair --from {}'",
            lfs.display(),
            shell_word(repo.name.as_str()),
            shell_word(&backup.dir.to_string_lossy())
        );
        let lost_store = lost_store.filter(|saved| saved.has_lfs_data());
        let store = repository.store()?;
        let store_id = store.disk().id()?;

        let packs = Packs { backup, format: ObjectFormat::of(&repo.git())? };
        let checked = previous.map(|saved| saved.details.checked.clone());
        let (copied, warnings) = Default::default();
        // In S3, another host may have undone a purge without our log knowing.
        let same_store = previous.filter(|saved| !store.is_in_s3() && saved.lives_on_in(repo));
        let log = || Log::read(backup, Some(repository.config));
        // A backup must not fail for what is corrupt in an earlier one.
        let earlier_purges = same_store.and_then(|saved| log().ok()?.of(saved).ok()).unwrap_or_default();
        let mut copier = Copier { backup, repository, checked, lost_store, earlier_purges, copied, warnings, progress };
        let (history, view, objects) = self.copy_consistently(packs, &mut copier)?;
        // A repair is recommended only if it will work.
        let troubled = objects.troubled();
        let bad_copies = backup.check_objects(&troubled, &|_, _| {});
        let mut faults = [history.faults, bad_copies, describe_faults(backup, &view.git, &objects)?].concat();
        let mut locks = self.read_locks(lost_store.is_some(), &mut faults)?;
        faults.extend(objects.faults_of_backup);
        for path in objects.revived.iter().copied().map(relative_path) {
            let cause = "it was purged, but the store has no record of that";
            let advice = "repair the repository, and then purge the object again or undo the purge";
            faults.push(format!("lfs/{path} is not saved, because {cause}; {advice}"));
        }
        let is_replacement = previous.is_some_and(|saved| has_other_history(repo, &history.refs, saved));

        let top = Attributes::of(&fs::metadata(&repo.dir)?);
        let mut tree = Builder::new(backup, target.to_owned(), top, previous.map(|saved| &saved.tree));
        history.refs.files().iter().try_for_each(|(name, bytes)| tree.add_bytes(name, bytes))?;
        history.symbolic_refs.iter().try_for_each(|(path, bytes)| tree.add_bytes(path, bytes))?;
        tree.add_pointers(&history.pointers)?;
        drop(history.pointers);
        tree.add_objects(List::Own, &objects.own)?;
        tree.add_objects(List::Borrowed, &objects.borrowed)?;
        tree.add_expiries(&objects.expiries)?;
        tree.add_purges(&objects.purges)?;
        tree.add_locks(&mut locks)?;
        faults.extend(add_files(&mut tree, &repo.dir)?);
        tree.add_details(&Details {
            object_format: packs.format,
            created: sys::creation_time(&repo.dir),
            lfs_link: lfs.is_symlink().then(|| fs::canonicalize(&lfs)).transpose()?.map(SavedPath),
            had_store_on_disk: !store.is_in_s3() && (lost_store.is_some() || lfs.exists() && !is_empty(&lfs)),
            store_id: lost_store.map_or(store_id, |saved| saved.details.store_id.clone()),
            checked: copier.checked.expect("saving the objects has set it"),
        })?;
        // A rename in the middle makes files vanish without an error.
        ensure!(repo.dir.exists(), "it was renamed or deleted meanwhile");

        let can_repair = lost_store.is_some()
            || !objects.revived.is_empty()
            || troubled.iter().any(|&oid| backup.object_size(oid).is_some());
        Ok(Outcome {
            index: tree.finish()?,
            is_replacement,
            objects: objects.own.len() + objects.borrowed.len(),
            elsewhere: objects.elsewhere,
            copied: copier.copied,
            faults,
            warnings: copier.warnings,
            can_repair,
        })
    }

    /// Locks that cannot be read or are lost are saved as they were, with a fault that says so.
    fn read_locks(&self, has_lost_store: bool, faults: &mut Vec<String>) -> Result<Vec<Lock>> {
        let cause = match self.repository.store()?.locks().all() {
            Ok(_) if has_lost_store => "its lfs directory was lost".to_owned(),
            Ok(locks) => return Ok(locks),
            Err(error) => error.to_string(),
        };
        faults.push(format!("the locks are saved as they were in the last snapshot, because {cause}"));
        Ok(self.previous.map(|saved| saved.locks(faults)).unwrap_or_default())
    }

    /// Copies the refs and then the objects, until nothing is wrong that was not wrong the time before.
    fn copy_consistently(&self, packs: Packs<'_>, copier: &mut Copier<'_>) -> Result<(History, View, Objects)> {
        let (mut known_lost, mut known_faults) = (Vec::new(), 0);
        for attempt in 1.. {
            let history = history::save(packs, &self.repository.repo, self.previous, self.packs_are_intact)?;
            let view = packs.view_to_write(&history.refs)?;
            let objects = copier.save(&view.git, &history.pointers)?;
            let is_settled = history.faults.len() <= known_faults
                && objects.lost.iter().all(|object| known_lost.binary_search(object).is_ok());
            if is_settled || attempt == MAX_ATTEMPTS {
                return Ok((history, view, objects));
            }
            (known_lost, known_faults) = (objects.lost, history.faults.len());
        }
        unreachable!("the last attempt returns")
    }
}

/// Whether the repository has lost all its refs, or is a new directory with nothing that the saved refs point to. A copy on
/// another disk, or a restored one, has some of that.
fn has_other_history(repo: &Repo, refs: &Refs, saved: &Saved) -> bool {
    let Some(earlier) = Refs::from_tree(&saved.tree).ok().filter(|earlier| !earlier.ids.is_empty()) else {
        return false;
    };
    let has_none = || repo.git().existing(earlier.tips().into_iter()).is_ok_and(|found| found.is_empty());
    refs.ids.is_empty() || !saved.is_of(repo) && has_none()
}

/// Hooks, settings, gitolite's files, and whatever else is in the git directory. Returns what could not be read.
fn add_files(tree: &mut Builder<'_>, git_dir: &Path) -> Result<Vec<String>> {
    let mut faults = Vec::new();
    for entry in fs::read_dir(git_dir)? {
        let name = entry?.file_name();
        let text = name.to_string_lossy();
        if !NOT_COPIED.contains(&&*text) && !text.ends_with(".lock") && !text.ends_with(".new") {
            let links = if text == "hooks" || text == "config" { Links::Follow } else { Links::Keep };
            faults.extend(tree.add_from(&git_dir.join(&name), name.as_ref(), links)?);
        }
    }
    for path in Note::ALL.map(Note::path) {
        faults.extend(tree.add_from(&git_dir.join(path), path.as_ref(), Links::Keep)?);
    }
    Ok(faults)
}

/// A line for each object that is lost or faulty, with a file that needs it.
fn describe_faults(backup: &Backup, view: &Git, objects: &Objects) -> Result<Vec<String>> {
    let mut lost = Pointers::new();
    if !objects.lost.is_empty() {
        pointer::visit_reachable(view, &mut |blob, object| {
            lost.extend(objects.lost.binary_search(&object).is_ok().then_some((blob, object)));
        })?;
    }
    let places = fsck::locate(view, &lost)?;
    let describe = |oid: Oid| {
        let cause = objects.faulty.get(&oid).map_or("is missing", String::as_str);
        let place = places.binary_search_by_key(&oid, |place| place.oid).ok().map(|index| &places[index]);
        let place = place.map(|MissingObject { path, commit, .. }| format!(", for {path} in {commit}"));
        let copy = if backup.object_size(oid).is_some() { "has a copy" } else { "has no copy" };
        format!("lfs/{} {cause}{}; the backup {copy}", relative_path(oid), place.unwrap_or_default())
    };
    Ok(objects.troubled().into_iter().map(describe).collect())
}
