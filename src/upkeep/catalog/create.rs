//! New repositories: empty ones and forks.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::handle::{self, Catalog};
use super::journal::Change;
use crate::config::{Config, Storage};
use crate::repo::{PRIVATE_DIRECTORY, Repo, RepoName, git};
use crate::store::disk::Disk;
use crate::store::{self, Area, Keys};
use crate::sys;
use crate::upkeep::repository::{Progress, Repository};

/// Finishes a new repository, as by adding hooks, before clients can see it.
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
        source.store()?;
        self.begin(&Change::Fork { to: path.clone() })?;
        let build = || {
            let draft = self.draft(&path)?;
            git::copy_bare(&source.repo.dir, &draft.dir)?;
            copy_objects(self.config, &source, &draft, progress)?;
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

fn copy_objects(config: &Config, source: &Repository<'_>, fork: &Repo, progress: Progress<'_>) -> Result<()> {
    // One sync at the end is much faster than one for each directory.
    let disk = Disk::open(fork, &Storage { fsync: false, ..config.storage.clone() })?;
    if let (Some(keys), Some(target)) = (Keys::of(config, &source.repo)?, Keys::of(config, fork)?) {
        keys.fork(&target)?;
        return Ok(disk.set_location(Some(target.url()))?);
    }
    let store = source.store()?;
    let entries = store.entries(Area::Objects)?;
    for entry in &entries {
        disk.share_object(store.disk(), entry)?;
        progress(1, entries.len() as u64);
    }
    // These come last, because an object that has expired meanwhile got its record first.
    Ok(store::open_on_disk(config, fork)?.expiries().add(store.expiries().all()?.values())?)
}
