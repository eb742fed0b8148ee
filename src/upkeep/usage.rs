//! What a repository's bytes are for.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::catalog::Deleted;
use super::expire;
use super::needs::Run;
use super::repository::Repository;
use crate::config::Config;
use crate::object::Oid;
use crate::store::{self, Area, Entry};

/// The bytes of each kind.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Usage {
    /// At some tip that the store serves.
    pub current: u64,
    /// Only in older commits, here or in a repository that uses the store.
    pub history: u64,
    /// In no such commit.
    pub unreferenced: u64,
    pub trash: u64,
    /// Of uploads that are not finished.
    #[serde(skip_serializing_if = "is_zero")]
    pub partial: u64,
    /// The part of `history` that `expire` would move to the trash, if there is retention.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expirable: Option<u64>,
}

fn is_zero(bytes: &u64) -> bool {
    *bytes == 0
}

impl Usage {
    pub fn parts(&self) -> [u64; 5] {
        [self.current, self.history, self.unreferenced, self.trash, self.partial]
    }

    pub fn total(&self) -> u64 {
        self.parts().iter().sum()
    }

    pub fn add(&mut self, other: &Self) {
        self.current += other.current;
        self.history += other.history;
        self.unreferenced += other.unreferenced;
        self.trash += other.trash;
        self.partial += other.partial;
        self.expirable = [self.expirable, other.expirable].into_iter().flatten().reduce(|ours, theirs| ours + theirs);
    }
}

/// The bytes of each path.
pub struct ByPath {
    /// The key is `None` for bytes that have no path. An object counts once: at a path that it has at some tip, or else
    /// at its newest one.
    pub rows: HashMap<Option<String>, Usage>,
    /// Why `expire` would refuse, so that nothing counts as expirable.
    pub expire_refuses: Option<anyhow::Error>,
}

/// All of a deleted repository counts as trash.
pub fn of_deleted(config: &Config, deleted: &Deleted) -> Result<Usage> {
    let store = store::open_unnamed(config, &deleted.repo())?;
    let entries = [store.entries(Area::Objects)?, store.entries(Area::Trash)?].concat();
    let trash = entries.iter().map(|entry| entry.size).sum::<u64>() + store.unfinished_bytes()?;
    Ok(Usage { trash, ..Usage::default() })
}

pub fn by_path(repository: &Repository<'_>, grace: Duration, run: &mut Run) -> Result<ByPath> {
    let store = repository.store()?;
    let timeline = expire::read_timeline(repository, run.started)?;
    let mut newest_paths: HashMap<Oid, usize> = HashMap::new();
    for (oid, path, _) in timeline.versions() {
        newest_paths.entry(oid).or_insert(path);
    }
    let has_retention = !repository.retention().is_empty();
    let (mut expirable, mut expire_refuses) = (HashSet::new(), None);
    if has_retention {
        match expire::plan(repository, &timeline, grace, run) {
            Ok(plan) => expirable.extend(plan.versions.iter().map(|version| version.entry.oid)),
            Err(error) => expire_refuses = Some(error),
        }
    }

    let objects = store.entries(Area::Objects)?;
    let is_all_current = objects.iter().all(|entry| timeline.current.contains_key(&entry.oid));
    // Someone who may not list the other repositories still gets the figures of this one's own history.
    let needs = if is_all_current { None } else { run.needs_of(repository).ok() };
    let empty = Usage { expirable: has_retention.then_some(0), ..Usage::default() };
    let mut rows = HashMap::from([(None, Usage { partial: store.unfinished_bytes()?, ..empty })]);
    let path_of = |oid: Oid| {
        let in_history = || Some(String::from_utf8_lossy(&timeline.paths[*newest_paths.get(&oid)?]).into_owned());
        timeline.current.get(&oid).cloned().or_else(in_history)
    };
    for Entry { oid, size, .. } in store.entries(Area::Trash)? {
        rows.entry(path_of(oid)).or_insert(empty).trash += size;
    }
    for Entry { oid, size, .. } in objects {
        let path = path_of(oid);
        let is_referenced = path.is_some() || needs.as_ref().is_some_and(|needs| needs.user_of(oid).is_some());
        let row = rows.entry(path).or_insert(empty);
        if timeline.current.contains_key(&oid) || needs.as_ref().is_some_and(|needs| needs.is_at_tip(oid)) {
            row.current += size;
        } else if is_referenced {
            row.history += size;
        } else {
            row.unreferenced += size;
        }
        if expirable.contains(&oid) {
            row.expirable = row.expirable.map(|bytes| bytes + size);
        }
    }
    Ok(ByPath { rows, expire_refuses })
}
