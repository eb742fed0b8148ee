//! What a repository's bytes are for.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::expire;
use super::neighbors::Neighbors;
use super::repository::Repository;
use crate::object::Oid;
use crate::store::Area;

/// In bytes.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Usage {
    /// At the tip of some ref.
    pub current: u64,
    /// Only in older commits.
    pub history: u64,
    /// In no commit that a ref leads to.
    pub unreferenced: u64,
    pub trash: u64,
    /// The part of `history` that `expire` would move to the trash, if there is retention.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expirable: Option<u64>,
}

impl Usage {
    pub fn parts(&self) -> [u64; 4] {
        [self.current, self.history, self.unreferenced, self.trash]
    }

    pub fn total(&self) -> u64 {
        self.parts().iter().sum()
    }

    pub fn add(&mut self, other: &Self) {
        self.current += other.current;
        self.history += other.history;
        self.unreferenced += other.unreferenced;
        self.trash += other.trash;
        self.expirable = [self.expirable, other.expirable].into_iter().flatten().reduce(|ours, theirs| ours + theirs);
    }
}

/// The key is `None` for objects that have no path. An object counts once: at a path that it has at some tip, or else
/// at its newest one.
pub fn by_path(
    repository: &Repository<'_>,
    grace: Duration,
    neighbors: &mut Neighbors,
) -> Result<HashMap<Option<String>, Usage>> {
    let store = repository.store()?;
    let timeline = expire::read_timeline(repository, neighbors.run_started)?;
    let mut newest_paths: HashMap<Oid, usize> = HashMap::new();
    for (oid, path, _) in timeline.versions() {
        newest_paths.entry(oid).or_insert(path);
    }
    let has_retention = !repository.retention().is_empty();
    let mut expirable = HashSet::new();
    if has_retention && repository.repo.git().incompleteness()?.is_none() {
        let plan = expire::plan(repository, &timeline, grace, neighbors)?;
        expirable.extend(plan.versions.iter().map(|version| version.entry.oid));
    }

    let empty = Usage { expirable: has_retention.then_some(0), ..Usage::default() };
    let mut rows = HashMap::from([(None, empty)]);
    for area in [Area::Objects, Area::Trash] {
        for entry in store.entries(area)? {
            let at_tip = timeline.current.get(&entry.oid);
            let in_history = || {
                newest_paths.get(&entry.oid).map(|&path| String::from_utf8_lossy(&timeline.paths[path]).into_owned())
            };
            let path = at_tip.cloned().or_else(in_history);
            let is_referenced = path.is_some();
            let row = rows.entry(path).or_insert(empty);
            match area {
                Area::Trash => row.trash += entry.size,
                _ if at_tip.is_some() => row.current += entry.size,
                _ if is_referenced => row.history += entry.size,
                _ => row.unreferenced += entry.size,
            }
            if area == Area::Objects && expirable.contains(&entry.oid) {
                row.expirable = row.expirable.map(|bytes| bytes + entry.size);
            }
        }
    }
    Ok(rows)
}
