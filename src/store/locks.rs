//! File locks, spread over 256 shards by path.
//!
//! An id starts with its shard's number, so one change reads one shard, and walking the shards in order
//! lists the locks by id. That makes an id a cursor, even after its lock is gone.

use std::collections::{BTreeSet, HashSet};

use super::backend::LockFiles;
use super::error::Result;
use super::lock::{Lock, LockId, merge};
use super::lock_path::LockPath;
use super::shard::Selection;

/// Which locks to list; by default, all.
#[derive(Default)]
pub struct Query {
    pub path: Option<LockPath>,
    pub id: Option<LockId>,
    /// The first id that may be listed.
    pub cursor: Option<LockId>,
    pub limit: Option<usize>,
}

/// Some locks, and the cursor for the next ones.
pub struct Page {
    pub locks: Vec<Lock>,
    pub next: Option<LockId>,
}

/// The file locks of one repository.
pub struct Locks<'a> {
    pub(super) files: &'a dyn LockFiles,
    pub(super) ignore_case: bool,
}

impl Locks<'_> {
    /// Fails if the back end cannot be trusted to give a file to one user only.
    pub fn check_mutual_exclusion(&self) -> Result<()> {
        self.files.check_mutual_exclusion()
    }

    /// Equal for two paths that count as one file here.
    pub fn key(&self, path: &LockPath) -> String {
        path.key(self.ignore_case)
    }

    /// Those of `locks` that are on any of these paths from git.
    pub fn on_paths(&self, mut locks: Vec<Lock>, paths: &BTreeSet<Vec<u8>>) -> Vec<Lock> {
        let lockable = paths.iter().filter_map(|path| LockPath::from_git(path));
        let keys: HashSet<String> = lockable.map(|path| self.key(&path)).collect();
        locks.retain(|lock| keys.contains(&self.key(&lock.path)));
        locks
    }

    /// Stores the lock, or returns the one that is in its way.
    pub fn insert(&self, new: &Lock) -> Result<Option<Lock>> {
        // No new lock has a backslash, so no writer can race this search.
        if let Some(holder) = self.backslash_locks_on(&new.path)?.pop() {
            return Ok(Some(holder));
        }
        let key = self.key(&new.path);
        let mut holder = None;
        self.files.update_shard(new.id.shard(), &mut |locks| {
            holder = locks.iter().find(|lock| self.key(&lock.path) == key).cloned();
            if holder.is_none() {
                locks.push(new.clone());
            }
            holder.is_none()
        })?;
        // A write whose reply was lost is tried again, and then meets its own lock.
        Ok(holder.filter(|holder| holder.id != new.id))
    }

    /// Removes the lock, and says whether it was still there.
    pub fn remove(&self, old: &Lock) -> Result<bool> {
        let mut was_there = false;
        self.files.update_shard(old.id.shard(), &mut |locks| {
            let is_there = locks.extract_if(.., |lock| lock.id == old.id).count() > 0;
            // A write whose reply was lost is tried again, and then finds nothing.
            was_there |= is_there;
            is_there
        })?;
        Ok(was_there)
    }

    /// Gives those of the locks that are still there another owner. Their ids stay.
    pub fn change_owner(&self, locks: &[Lock], owner: &str) -> Result<()> {
        let ids: BTreeSet<&LockId> = locks.iter().map(|lock| &lock.id).collect();
        for number in ids.iter().map(|id| id.shard()).collect::<BTreeSet<u8>>() {
            self.files.update_shard(number, &mut |stored| {
                let mut has_changed = false;
                for lock in stored.iter_mut().filter(|lock| ids.contains(&lock.id) && lock.owner != owner) {
                    lock.owner = owner.to_owned();
                    has_changed = true;
                }
                has_changed
            })?;
        }
        Ok(())
    }

    pub fn all(&self) -> Result<Vec<Lock>> {
        self.list(&Query::default()).map(|page| page.locks)
    }

    pub fn list(&self, query: &Query) -> Result<Page> {
        let key = query.path.as_ref().map(|path| self.key(path));
        let is_wanted = |lock: &Lock| {
            query.cursor.as_ref().is_none_or(|cursor| lock.id >= *cursor)
                && query.id.as_ref().is_none_or(|id| lock.id == *id)
                && key.as_ref().is_none_or(|key| self.key(&lock.path) == *key)
        };
        let limit = query.limit.unwrap_or(usize::MAX);
        let first_shard = query.cursor.as_ref().map_or(0, LockId::shard);
        let mut locks = match (&query.id, &query.path) {
            (Some(id), _) => self.find(&Selection::of([id.shard()]), limit, is_wanted)?,
            (None, Some(path)) => self.locks_on(path)?.into_iter().filter(is_wanted).collect(),
            (None, None) => self.find(&Selection::of(first_shard..=u8::MAX), limit, is_wanted)?,
        };
        let next = locks.get(limit).map(|lock| lock.id.clone());
        locks.truncate(limit);
        Ok(Page { locks, next })
    }

    /// Stores locks from another store with their ids, and removes the `obsolete` ones. A lock whose file is locked
    /// here already is left out. `before_each_shard` can stop the work.
    pub fn import(&self, new: &[Lock], obsolete: &[Lock], before_each_shard: &dyn Fn() -> Result<()>) -> Result<()> {
        let obsolete_ids: BTreeSet<&LockId> = obsolete.iter().map(|lock| &lock.id).collect();
        let shards: BTreeSet<u8> = new.iter().chain(obsolete).map(|lock| lock.id.shard()).collect();
        for number in shards {
            before_each_shard()?;
            self.files.update_shard(number, &mut |locks| {
                let before = locks.clone();
                locks.retain(|lock| !obsolete_ids.contains(&lock.id));
                let taken: HashSet<String> = locks.iter().map(|lock| self.key(&lock.path)).collect();
                let fits = |lock: &&Lock| lock.id.shard() == number && !taken.contains(&self.key(&lock.path));
                locks.extend(new.iter().filter(fits).cloned());
                *locks != before
            })?;
        }
        Ok(())
    }

    /// Reads shards in order, until more than `limit` wanted locks are found.
    fn find(&self, shards: &Selection, limit: usize, is_wanted: impl Fn(&Lock) -> bool) -> Result<Vec<Lock>> {
        let mut locks = Vec::new();
        self.files.read_shards(shards, &mut |shard| {
            locks.extend(shard.into_iter().filter(&is_wanted));
            locks.len() <= limit
        })?;
        Ok(locks)
    }

    /// The locks on one file, in the order of their ids.
    fn locks_on(&self, path: &LockPath) -> Result<Vec<Lock>> {
        let key = self.key(path);
        let own_shard = Selection::of([path.with_slashes().shard()]);
        let mut locks = self.find(&own_shard, usize::MAX, |lock| self.key(&lock.path) == key)?;
        merge(&mut locks, self.backslash_locks_on(path)?);

        // An earlier release may have given two people one file under two spellings. `git lfs unlock PATH` needs a
        // single match, so each of them still finds their own.
        let has_same_separators = |lock: &Lock| lock.path.folded(self.ignore_case) == path.folded(self.ignore_case);
        if locks.iter().any(has_same_separators) {
            locks.retain(has_same_separators);
        }
        Ok(locks)
    }

    /// The locks on a file that an earlier release stored with a `\` in the path, and so in another shard.
    fn backslash_locks_on(&self, path: &LockPath) -> Result<Vec<Lock>> {
        let shards = Selection { numbers: path.backslash_shards(), only_with_backslash: true };
        if shards.numbers.is_empty() {
            return Ok(Vec::new());
        }
        let key = self.key(path);
        self.find(&shards, usize::MAX, |lock| lock.path.to_string().contains('\\') && self.key(&lock.path) == key)
    }
}
