//! File locks, spread over 256 shards by path.
//!
//! An id starts with its shard's number, so one change reads one shard, and walking the shards in order
//! lists the locks by id. That makes an id a cursor, even after its lock is gone.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Store;
use super::error::Result;
use super::lock_path::LockPath;
use super::shard::Selection;
use crate::text::{is_hex, quoted, random_hex};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct LockId(String);

impl LockId {
    pub(super) fn new(path: &LockPath, digits: &str) -> Self {
        Self(format!("{:02x}{digits}", path.shard()))
    }

    pub(super) fn shard(&self) -> u8 {
        u8::from_str_radix(&self.0[..2], 16).expect("checked to be hex")
    }

    /// `what` is the name of the argument, for the error.
    pub fn parse(what: &str, text: &str) -> std::result::Result<Self, String> {
        Self::try_from(text.to_owned()).map_err(|cause| format!("bad {what} {}: {cause}", quoted(text)))
    }
}

impl TryFrom<String> for LockId {
    type Error = &'static str;

    fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
        let valid = (2..=64).contains(&text.len()) && is_hex(&text);
        valid.then_some(Self(text)).ok_or("expected the hex digits of a lock's id")
    }
}

impl fmt::Display for LockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lock {
    pub id: LockId,
    pub path: LockPath,
    pub owner: String,
    pub locked_at: Timestamp,
    /// The commit that the locker said they had, which only the oldest lock API sends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub commit: Option<String>,
}

impl Lock {
    pub fn new(path: LockPath, owner: &str, commit: Option<String>) -> Self {
        let path = path.with_slashes();
        let id = LockId::new(&path, &random_hex::<15>());
        Self { id, path, owner: owner.to_owned(), locked_at: crate::sys::now(), commit }
    }
}

/// Which locks to list; by default, all.
#[derive(Default)]
pub struct Query {
    pub path: Option<LockPath>,
    pub id: Option<LockId>,
    /// The first id that may be listed.
    pub cursor: Option<LockId>,
    pub limit: Option<usize>,
}

pub struct Page {
    pub locks: Vec<Lock>,
    pub next: Option<LockId>,
}

impl Store {
    /// Equal for two paths that count as one file here.
    pub fn key(&self, path: &LockPath) -> String {
        path.key(self.ignore_case)
    }

    /// Stores the lock, or returns the one that is in its way.
    pub fn lock(&self, new: &Lock) -> Result<Option<Lock>> {
        // No new lock has a backslash, so no writer can race this search.
        if let Some(holder) = self.backslash_locks_on(&new.path)?.pop() {
            return Ok(Some(holder));
        }
        let key = self.key(&new.path);
        let mut holder = None;
        self.backend.update_shard(new.id.shard(), &mut |locks| {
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
    pub fn unlock(&self, old: &Lock) -> Result<bool> {
        let mut was_there = false;
        self.backend.update_shard(old.id.shard(), &mut |locks| {
            let is_there = locks.extract_if(.., |lock| lock.id == old.id).count() > 0;
            // A write whose reply was lost is tried again, and then finds nothing.
            was_there |= is_there;
            is_there
        })?;
        Ok(was_there)
    }

    pub fn all_locks(&self) -> Result<Vec<Lock>> {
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

    /// Reads shards in order, until more than `limit` wanted locks are found.
    fn find(&self, shards: &Selection, limit: usize, is_wanted: impl Fn(&Lock) -> bool) -> Result<Vec<Lock>> {
        let mut locks = Vec::new();
        self.backend.read_shards(shards, &mut |shard| {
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
        locks.extend(self.backslash_locks_on(path)?);
        locks.sort_by(|a, b| a.id.cmp(&b.id));
        locks.dedup_by(|a, b| a.id == b.id);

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
