//! Moving a repository to another name, into the trash, or out of it. Each step can be repeated.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::deleted::{Deleted, HIDDEN_HEAD};
use super::handle::{self, Catalog};
use super::journal::Change;
use crate::config::{Config, RetiredNames, changes, edit, values};
use crate::durable;
use crate::repo::{PRIVATE_DIRECTORY, Repo, RepoName};
use crate::store::{self, Intent, Keys};
use crate::text::random_hex;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Rename,
    Delete,
    Restore,
}

/// The move of a repository's directory. The paths are relative to the root.
struct Move {
    kind: Kind,
    from: PathBuf,
    to: PathBuf,
}

impl Move {
    /// The journal of every release has only the paths. The trash is in the private directory.
    fn from_journal(from: PathBuf, to: PathBuf) -> Self {
        let kind = match [&from, &to].map(|path| path.starts_with(PRIVATE_DIRECTORY)) {
            [true, _] => Kind::Restore,
            [_, true] => Kind::Delete,
            _ => Kind::Rename,
        };
        Self { kind, from, to }
    }
}

/// What has become of a change that was interrupted.
pub enum Interrupted {
    Renamed {
        old: RepoName,
        new: RepoName,
    },
    Restored(RepoName),
    /// The repository had been moved to the trash already.
    Deleted(RepoName),
    /// The repository was still in its place, where people may have gone on using it, so it stays.
    NotDeleted(RepoName),
    /// The rename could not be finished, for this reason.
    NotRenamed(RepoName, anyhow::Error),
    NotForked(RepoName),
}

impl<'a> Catalog<'a> {
    /// Takes the lock, and deals with a change that was interrupted. The caller must tell the user about that.
    pub fn open(config: &'a Config, actor: &'a str) -> Result<(Self, Option<Interrupted>)> {
        let catalog = Self::lock(config, actor)?;
        let interrupted = match catalog.read_journal()? {
            Some(Change::Move { from, to }) => Some(
                catalog
                    .settle_move(&Move::from_journal(from, to))
                    .context("cannot deal with a move that was interrupted")?,
            ),
            Some(Change::Fork { to }) => {
                catalog.clear_fork(&to)?;
                (!catalog.top.join(&to).exists()).then(|| Interrupted::NotForked(RepoName::of(&to)))
            }
            None => None,
        };
        Ok((catalog, interrupted))
    }

    fn settle_move(&self, change: &Move) -> Result<Interrupted> {
        let (old, new) = (RepoName::of(&change.from), RepoName::of(&change.to));
        if change.kind == Kind::Delete && self.can_cancel(change) {
            return self.cancel_move(change).map(|()| Interrupted::NotDeleted(old));
        }
        // Earlier releases moved the rules before the directory.
        let may_have_moved_rules = self.has_rules_for(&new) && !self.has_rules_for(&old);
        match self.finish_move(change) {
            Err(cause) if self.can_cancel(change) && !may_have_moved_rules => {
                return self.cancel_move(change).map(|()| Interrupted::NotRenamed(old, cause));
            }
            outcome => outcome?,
        }
        Ok(match change.kind {
            Kind::Rename => Interrupted::Renamed { old, new },
            Kind::Delete => Interrupted::Deleted(old),
            Kind::Restore => Interrupted::Restored(new),
        })
    }

    /// Whether a delete or a rename has not moved the directory yet. Until then it has changed no rules.
    fn can_cancel(&self, change: &Move) -> bool {
        change.kind != Kind::Restore && !self.top.join(&change.to).exists()
    }

    fn cancel_move(&self, change: &Move) -> Result<()> {
        let (source, target) = (self.place(&change.from), self.place(&change.to));
        let keys = Keys::of(self.config, &source)?.zip(Keys::of(self.config, &target)?);
        // If the directory has gone elsewhere by hand, either set of keys may be its only one.
        if let Some((old, new)) = keys.filter(|_| source.dir.exists()) {
            old.take_back(&new)?;
            if old.are_active()? {
                store::open_on_disk(self.config, &source)?.disk().set_location(Some(old.url()))?;
            }
            new.delete()?;
        }
        if change.kind == Kind::Delete {
            handle::remove(&target.dir.with_extension("json"))?;
        }
        self.end()
    }

    /// Returns the paths of the move, if nothing is known to be in its way.
    pub fn check_rename(&self, repo: &Repo, new: &RepoName) -> Result<[PathBuf; 2]> {
        let to = self.free_path_and_keys(new)?;
        if self.has_rules_for(&repo.name) {
            // This finds out in good time whether the file can be changed.
            self.edit_rules(|text| Ok(text.to_owned()))?;
        }
        Ok([self.movable_path(repo)?, to])
    }

    pub fn rename(&self, repo: &Repo, new: &RepoName) -> Result<()> {
        let [from, to] = self.check_rename(repo, new)?;
        self.start_move(&Move { kind: Kind::Rename, from, to })
    }

    pub fn delete(&self, repo: &Repo) -> Result<()> {
        self.start_move(&Move {
            kind: Kind::Delete,
            from: self.movable_path(repo)?,
            to: Deleted::path(&random_hex::<8>()),
        })
    }

    pub fn restore(&self, deleted: &Deleted) -> Result<()> {
        let (from, to) = (Deleted::path(&deleted.id), self.free_path_and_keys(&deleted.name)?);
        self.start_move(&Move { kind: Kind::Restore, from, to })?;
        handle::remove(&deleted.repo().dir.with_extension("json"))
    }

    /// The repository's path from the root, if moving that directory moves all of it and nothing else.
    pub fn movable_path(&self, repo: &Repo) -> Result<PathBuf> {
        let name = &repo.name;
        ensure!(
            !repo.dir.ends_with(".git") && repo.dir == repo.git_dir,
            "{name} has a work tree; only a bare repository can be moved"
        );
        for path in ["lfs", "lfs/objects", "objects"] {
            let is_relative_link = fs::read_link(repo.dir.join(path)).is_ok_and(|target| target.is_relative());
            ensure!(
                !is_relative_link,
                "{path} in {name} is a relative link, which a move would break; make it absolute"
            );
        }
        let path = repo.dir.strip_prefix(&self.top).ok().with_context(|| format!("{name} is not under the root"))?;
        for other in self.root.list()? {
            let alternates = fs::read_to_string(other.dir.join("objects/info/alternates")).unwrap_or_default();
            for line in alternates.lines() {
                let lender = fs::canonicalize(other.dir.join("objects").join(line)).unwrap_or_default();
                let would_break =
                    if other.dir == repo.dir { !line.starts_with('/') } else { lender.starts_with(&repo.dir) };
                ensure!(
                    !would_break,
                    "a move would break objects/info/alternates in {}; run 'git repack -a -d' there and remove that file",
                    other.name
                );
            }
        }
        // This fails if the data is not where the configuration says.
        store::open(self.config, &self.root, repo)?;
        Ok(path.to_owned())
    }

    fn start_move(&self, change: &Move) -> Result<()> {
        self.check_renamable(&self.top.join(&change.from), &self.top.join(&change.to))?;
        // A busy repository is refused before anything is recorded.
        drop(
            store::open_on_disk(self.config, &self.place(&change.from))?
                .begin_operation(self.actor, Intent::Migrate)?,
        );
        self.begin(&Change::Move { from: change.from.clone(), to: change.to.clone() })?;
        match self.finish_move(change) {
            Err(cause) if self.can_cancel(change) && self.cancel_move(change).is_ok() => {
                Err(cause.context("nothing was moved"))
            }
            outcome => outcome.context("the move is not finished; fix the cause and run the command again"),
        }
    }

    fn finish_move(&self, change: &Move) -> Result<()> {
        let (source, target) = (self.place(&change.from), self.place(&change.to));
        let keys = Keys::of(self.config, &source)?.zip(Keys::of(self.config, &target)?);
        let retire_old_name = || {
            let remark = match change.kind {
                Kind::Rename => format!("{}{}", RetiredNames::RENAMED_TO, target.name),
                Kind::Delete => "deleted".to_owned(),
                Kind::Restore => return Ok(()),
            };
            self.root.retired_names()?.add(source.name.as_str(), &remark, &self.private(""))
        };
        if !target.dir.exists() {
            let store = store::open_on_disk(self.config, &source)?;
            let lock = store.begin_operation(self.actor, Intent::Migrate)?;
            if let Some((old, new)) = &keys {
                old.hand_over(new, self.actor)?;
                if new.are_active()? {
                    store.disk().set_location(Some(new.url()))?;
                }
            }
            match change.kind {
                Kind::Rename => {}
                Kind::Delete => self.record_deletion(&source.name, &target.dir)?,
                Kind::Restore => rename_if_present(&source.dir, HIDDEN_HEAD, "HEAD")?,
            }
            retire_old_name()?;
            let rename = &mut || {
                self.rename_directory(&source.dir, &target.dir)
                    .map_err(|error| store::Error::Fault(format!("{error:#}")))
            };
            lock.step(rename)?;
        }
        // The first call was for a crash. This one ends the tokens that were made since.
        retire_old_name()?;
        // Rules only add rights, so for the moment in which they name no repository, nobody gains any.
        if change.kind == Kind::Rename && self.has_rules_for(&source.name) {
            let (old, new) = (source.name.as_str(), target.name.as_str());
            let rename = |text: Vec<u8>, kind| changes::with_sections_renamed(&text, kind, old, new);
            self.edit_rules(|text| ["repo", "quota", "retention"].into_iter().try_fold(text.to_owned(), rename))?;
        }
        if change.kind == Kind::Delete {
            rename_if_present(&target.dir, "HEAD", HIDDEN_HEAD)?;
        }
        if let Some((old, _)) = &keys {
            old.delete_if_moved()?;
        }
        self.end()
    }

    /// Whether any rule, quota or retention section names exactly this repository.
    pub fn has_rules_for(&self, name: &RepoName) -> bool {
        // A rename that was finished while we took the lock has changed the file.
        let current = self.config.file.as_deref().and_then(|file| Config::load(Some(file)).ok());
        let config = current.as_ref().unwrap_or(self.config);
        let rules = config.rules.iter().map(|rule| rule.pattern.as_str());
        let mut patterns = rules.chain(config.space.patterns().map(|(_, pattern)| pattern));
        patterns.any(|pattern| values::same_pattern(pattern, name.as_str()))
    }

    fn edit_rules(&self, change: impl FnOnce(&[u8]) -> Result<Vec<u8>>) -> Result<()> {
        let file = self.config.file.as_ref().expect("rules come from a file");
        edit::rewrite(file, |_, text| change(text)).map(drop)
    }
}

fn rename_if_present(directory: &Path, old: &str, new: &str) -> Result<()> {
    if directory.join(old).symlink_metadata().is_ok() {
        fs::rename(directory.join(old), directory.join(new))?;
        durable::sync_directory(directory)?;
    }
    Ok(())
}
