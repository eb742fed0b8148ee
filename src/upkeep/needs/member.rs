//! One repository on the host, live or deleted: what its tips need, and what it holds.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs;
use std::hash::Hash;
use std::path::PathBuf;

use anyhow::Result;
use tempfile::TempDir;

use crate::config::Config;
use crate::object::{Object, Oid};
use crate::purged::Records;
use crate::repo::git::{Git, Setting};
use crate::repo::id::{BlobId, CommitId, GitId};
use crate::repo::links::LinkFile;
use crate::repo::pointer::{self, UnknownKeys};
use crate::repo::refs::Item;
use crate::repo::tip_walk::{STILL, Tip};
use crate::repo::{Repo, Root};
use crate::store::disk::Disk;
use crate::store::{self, Area, Store};
use crate::upkeep::catalog::Deleted;
use crate::upkeep::former_tips;

/// A member's place in the survey's list.
pub type Index = usize;

/// Whose tip has something, and until when.
#[derive(Clone, Copy)]
pub struct Use {
    pub by: Index,
    pub until: i64,
}

/// Keeps the later of two uses. Returns whether that is the new one.
pub fn add_use<K: Eq + Hash>(uses: &mut HashMap<K, Use>, key: K, new: Use) -> bool {
    let is_later = uses.get(&key).is_none_or(|old| old.until < new.until);
    if is_later {
        uses.insert(key, new);
    }
    is_later
}

/// What a clone of any of a repository's tips needs. Commits that are pinned count as tips.
#[derive(Default)]
pub struct Tips {
    pub objects: HashMap<Oid, Use>,
    /// By the id of the commit that they pin.
    pub gitlinks: HashMap<CommitId, Use>,
    /// Only from present tips, each with the name of one such ref. That is empty for a pinned commit.
    pub urls: BTreeMap<(LinkFile, String), String>,
}

impl Tips {
    /// The commits that are pinned at its present tips.
    pub fn present_pins(&self) -> impl Iterator<Item = &CommitId> {
        self.gitlinks.iter().filter(|(_, usage)| usage.until == STILL).map(|(commit, _)| commit)
    }
}

/// What a repository points to in all of its history, and what its store holds.
#[derive(Default)]
pub struct History {
    pub pointers: Vec<Oid>,
    /// `None` if the store cannot be read.
    pub stored: Option<HashSet<Oid>>,
    pub borrowed: Vec<Oid>,
}

impl History {
    pub fn may_hold(&self, oid: Oid) -> bool {
        self.stored.as_ref().is_none_or(|stored| stored.contains(&oid))
    }
}

/// One repository in the survey.
pub struct Member {
    /// A deleted repository has the name that it would be restored to.
    pub repo: Repo,
    pub is_deleted: bool,
    /// The directory through which git reads a deleted repository.
    view: Option<TempDir>,
    pub tips: Tips,
    /// It is read only when it is needed.
    pub history: Option<History>,
    /// Why what it needs is not fully known.
    pub failure: Option<anyhow::Error>,
}

impl Member {
    pub fn live(repo: Repo) -> Self {
        Self { repo, is_deleted: false, view: None, tips: Tips::default(), history: None, failure: None }
    }

    pub fn deleted(deleted: &Deleted) -> Self {
        let mut member = Self { is_deleted: true, ..Self::live(deleted.repo()) };
        member.view = member.attempt(|_| deleted.view_for_git());
        member
    }

    /// For messages.
    pub fn label(&self) -> String {
        format!("{}{}", self.repo.name, if self.is_deleted { " (deleted)" } else { "" })
    }

    pub fn git(&self) -> Git {
        self.view.as_ref().map_or_else(|| self.repo.git(), |view| Git::new(view.path().to_owned(), Setting::Server))
    }

    /// The real path of a directory in it, which a link can make the same for several repositories.
    pub fn real_path(&self, directory: &str) -> Option<PathBuf> {
        fs::canonicalize(self.repo.dir.join(directory)).ok()
    }

    /// Remembers the first failure, and goes on.
    pub fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Option<T> {
        work(self).map_err(|error| self.failure.get_or_insert(error)).ok()
    }

    /// Reads its present tips, and those that were left at `since` or later.
    pub fn read_tips(&mut self, config: &Config, own: Index, since: Option<i64>) -> Result<()> {
        let git = self.git();
        let refs = git.refs_and_head()?;
        let mut tips: Vec<Tip> = refs.iter().map(Tip::from).collect();
        if let Some(since) = since {
            tips.extend(former_tips::read(&Disk::at(&self.repo, &config.storage), &git, &refs, since)?);
        }
        let mut blobs = HashMap::new();
        git.files_outside_commits(&refs, &mut |_, blob, _| _ = blobs.insert(blob, Use { by: own, until: STILL }))?;
        self.add_tips(&tips, blobs, |_| own).map(drop)
    }

    /// Makes these commits tips. Returns the gitlinks in them that are news.
    pub fn pin(&mut self, commits: &HashMap<GitId, Use>) -> Result<Vec<(CommitId, Use)>> {
        let as_tip = |(id, pin): (&GitId, &Use)| Tip { id: *id, ref_name: String::new(), until: pin.until };
        self.add_tips(&commits.iter().map(as_tip).collect::<Vec<_>>(), HashMap::new(), |tip| commits[&tip.id].by)
    }

    fn add_tips(
        &mut self,
        tips: &[Tip],
        mut blobs: HashMap<BlobId, Use>,
        user_of: impl Fn(&Tip) -> Index,
    ) -> Result<Vec<(CommitId, Use)>> {
        let git = self.git();
        let (mut link_files, mut new_gitlinks) = (BTreeMap::new(), Vec::new());
        git.walk_tips(tips, &mut |tip, path, item| {
            let usage = Use { by: user_of(tip), until: tip.until };
            match item {
                Item::File(blob) => {
                    add_use(&mut blobs, blob, usage);
                    if let Some(file) = LinkFile::at(path).filter(|_| tip.until == STILL) {
                        link_files.entry((file, blob)).or_insert_with(|| tip.ref_name.clone());
                    }
                }
                Item::Gitlink(commit) => {
                    if add_use(&mut self.tips.gitlinks, commit, usage) {
                        new_gitlinks.push((commit, usage));
                    }
                }
            }
        })?;
        for ((file, blob), ref_name) in link_files {
            for url in git.urls_in(file, blob) {
                self.tips.urls.entry((file, url)).or_insert_with(|| ref_name.clone());
            }
        }
        // A partial clone cannot be asked for a blob by its id, because it may lack that.
        let pointers = if git.is_partial()? {
            pointer::all(&git, UnknownKeys::Allowed)?
        } else {
            pointer::select(&git, blobs.keys().copied(), UnknownKeys::Allowed)?
        };
        for (usage, object) in pointers.iter().filter_map(|(blob, object)| Some((blobs.get(blob)?, object))) {
            add_use(&mut self.tips.objects, object.oid, *usage);
        }
        Ok(new_gitlinks)
    }

    /// `root` is the one that names the keys in S3.
    pub fn store(&self, config: &Config, root: &Root) -> store::Result<Store> {
        if self.is_deleted { store::open_unnamed(config, &self.repo) } else { store::open(config, root, &self.repo) }
    }

    pub fn read_history(&mut self, config: &Config, root: &Root) -> &History {
        let pointers = self.attempt(|member| pointer::all(&member.git(), UnknownKeys::Allowed)).unwrap_or_default();
        // A store that cannot be read counts as holding nothing for its own repository.
        let contents = self.store(config, root).and_then(|store| Contents::of(&store)).ok();
        let is_borrowed = |object: &&Object| {
            // What a repository has let expire it does not need from others either, unless a tip has it again.
            let is_at_tip = self.tips.objects.get(&object.oid).is_some_and(|usage| usage.until == STILL);
            let is_settled = |Contents { stored, expired, purged }: &Contents| {
                stored.contains(object)
                    || purged.contains_key(&object.oid)
                    || expired.contains(&object.oid) && !is_at_tip
            };
            // git-lfs never transfers the empty object.
            object.size > 0 && !contents.as_ref().is_some_and(is_settled)
        };
        let history = History {
            borrowed: pointers.values().filter(is_borrowed).map(|object| object.oid).collect(),
            pointers: pointers.values().map(|object| object.oid).collect(),
            stored: contents.map(|contents| contents.stored.iter().map(|object| object.oid).collect()),
        };
        self.history.insert(history)
    }
}

/// What a store has, and what it lacks on purpose.
struct Contents {
    stored: HashSet<Object>,
    expired: HashSet<Oid>,
    purged: Records,
}

impl Contents {
    fn of(store: &Store) -> store::Result<Self> {
        // An object gets its record before it goes, so in this order one that is going is in some set.
        let stored = store.entries(Area::Objects)?.iter().map(|entry| entry.object()).collect();
        Ok(Self { stored, expired: store.expiries().all()?.into_keys().collect(), purged: store.purges().all()? })
    }
}
