//! New repositories: empty ones and forks.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;

use super::handle::{self, Catalog};
use super::journal::Change;
use crate::config::Storage;
use crate::object::{Object, Oid};
use crate::repo::pointer::{self, UnknownKeys};
use crate::repo::{PRIVATE_DIRECTORY, Repo, RepoName, git};
use crate::store::disk::{Disk, Note};
use crate::store::{self, Keys};
use crate::sys;
use crate::upkeep::repository::{Progress, Repository};

/// The last step for a new repository, such as adding hooks, before clients can see it.
pub type Finish<'a> = &'a dyn Fn(&Repo) -> Result<()>;

impl Catalog<'_> {
    /// `options` are for `git init`.
    pub fn create(&self, name: &RepoName, options: &[&str], finish: Finish<'_>) -> Result<Repo> {
        let path = self.free_path(name)?;
        let draft = self.draft(&path)?;
        git::init_bare(&draft.dir, options)?;
        sys::give_tree(&draft.dir, &self.owner).context("cannot give the repository to the root's owner")?;
        finish(&draft)?;
        self.publish(&draft, &path)
    }

    /// Pushes to the source go on meanwhile. A push stores its objects before its commits, and this copies them in the
    /// opposite order, so the fork has the objects of all its commits.
    pub fn fork(&self, source: Repo, name: &RepoName, finish: Finish<'_>, progress: Progress<'_>) -> Result<Repo> {
        let path = self.free_path_and_keys(name)?;
        let source = Repository::new(self.config, &self.root, source, self.actor);
        // In S3 this fails for a source outside the root, which has no keys to copy.
        store::open(self.config, &self.root, &source.repo)?;
        self.begin(&Change::Fork { to: path.clone() })?;
        let build = || {
            let draft = self.draft(&path)?;
            let began = sys::now();
            git::copy_bare(&source.repo.dir, &draft.dir)?;
            copy_objects(&source, &draft, began, progress)?;
            finish(&draft)?;
            if self.config.storage.fsync {
                sys::sync_file_system(&draft.dir)?;
            }
            self.publish(&draft, &path)
        };
        let outcome = build();
        let cleared = self.clear_fork(&path);
        outcome.and_then(|fork| cleared.map(|()| fork))
    }

    pub(super) fn clear_fork(&self, path: &Path) -> Result<()> {
        let target = self.place(path);
        if let Some(keys) = Keys::of(self.config, &target)?.filter(|_| !target.dir.exists()) {
            keys.delete()?;
        }
        handle::remove(&draft_directory(&target))?;
        self.end()
    }

    fn draft(&self, path: &Path) -> Result<Repo> {
        let target = self.place(path);
        let dir = draft_directory(&target);
        let parent = dir.parent().unwrap_or(&dir);
        handle::create_directories(parent, &self.owner).with_context(|| format!("cannot make {}", parent.display()))?;
        handle::remove(&dir)?;
        Ok(Repo { name: target.name, git_dir: dir.clone(), dir })
    }

    fn publish(&self, draft: &Repo, path: &Path) -> Result<Repo> {
        let repo = self.place(path);
        self.rename_directory(&draft.dir, &repo.dir)?;
        Ok(self.root.at(&repo.dir).unwrap_or(repo))
    }
}

/// A repository is built beside its place, which is on the same file system, under a name that no client can reach.
fn draft_directory(target: &Repo) -> PathBuf {
    let name = target.dir.file_name().unwrap_or_default().display();
    target.dir.with_file_name(format!("{PRIVATE_DIRECTORY}-{name}.new"))
}

/// Copies the objects that the fork's history points to, and no others: the source may have some that its readers
/// are not meant to see any more. `began` is when the fork's refs were read.
fn copy_objects(source: &Repository<'_>, fork: &Repo, began: Timestamp, progress: Progress<'_>) -> Result<()> {
    let (config, store) = (source.config, source.store()?);
    let wanted: HashSet<Oid> =
        pointer::all(&fork.git(), UnknownKeys::Allowed)?.values().map(|object| object.oid).collect();
    // One sync at the end is much faster than one for each directory.
    let disk = Disk::open(fork, &Storage { fsync: false, ..config.storage.clone() })?;
    if let (Some(keys), Some(target)) = (Keys::of(config, &source.repo)?, Keys::of(config, fork)?) {
        keys.fork(&target, &wanted)?;
        disk.set_location(Some(target.url()))?;
    } else {
        let entries = store.entries_among(&Vec::from_iter(wanted.iter().copied()))?;
        disk.remove_id()?;
        for entry in &entries {
            disk.share_object(store.disk(), entry)?;
            progress(1, entries.len() as u64);
        }
    }
    if let Some(log) = store.disk().read_note(Note::FormerTips)? {
        disk.replace_note(Note::FormerTips, &log)?;
    }

    // These come last, because an object that has expired meanwhile got its record first.
    let mut records = store.expiries().all()?;
    records.retain(|oid, _| wanted.contains(oid));
    let has_just_expired = |object: &Object| records.get(&object.oid).is_some_and(|record| record.expired_at >= began);
    let is_whole = records.is_empty() || !fork.git().current_objects()?.keys().any(has_just_expired);
    ensure!(is_whole, "a push and an expire have overtaken the fork; run the command again");
    let forked = store::open_unnamed(config, fork)?;
    forked.expiries().add(records.values())?;
    // Even without a pointer here, the source's users could push a purged object to the fork.
    forked.purges().add(&store.purges().all()?)?;
    Ok(forked.destroy_if_purged(|_| true).map(drop)?)
}
