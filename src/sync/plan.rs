//! Putting transfers in order, and giving each a base for a delta: the nearest version of the same path that the
//! receiver has, or will have by then. The history serves only to save bytes, so it does not matter if git fails.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::OnceLock;

use super::local::Local;
use super::objects::{LocalObjects, MIN_RESUMABLE_SIZE};
use super::scan::{self, Version};
use super::transfer::{MIN_DELTA_SIZE, Transfer};
use crate::object::{Direction, Object};

/// Only this many commits are searched, so that a long history does not cost more than a delta saves.
const RECENT: [&str; 4] = ["--max-count=2000", "--all", "--ignore-missing", "FETCH_HEAD"];
const UNPUSHED: [&str; 4] = ["--max-count=2000", "--all", "--not", "--remotes"];

/// Searching the recent commits takes a moment, which only so many bytes repay.
const MIN_SIZE_FOR_SEARCH: u64 = 256 << 10;

/// The versions that some commits bring to each path.
#[derive(Default)]
pub struct Versions {
    /// Oldest first.
    by_path: HashMap<String, Vec<Object>>,
    /// For each object that the commits add, one of its paths and its index in that path's list.
    positions: HashMap<Object, (String, usize)>,
}

impl Versions {
    pub fn of(history: &[Version]) -> Self {
        let mut versions = Self::default();
        for Version { object, path, previous } in history {
            let list = versions.by_path.entry(path.clone()).or_default();
            list.extend(previous.filter(|previous| list.last() != Some(previous)));
            versions.positions.entry(*object).or_insert_with(|| (path.clone(), list.len()));
            list.push(*object);
        }
        versions
    }

    /// `has` says whether the receiver has an object. Small objects come first, as the downloader takes them.
    pub fn plan(&self, mut objects: Vec<Object>, has: impl Fn(Object) -> bool) -> Vec<Transfer> {
        objects.sort_by_key(|object| (object.size >= MIN_RESUMABLE_SIZE, self.positions.get(object).map(|at| at.1)));
        let mut earlier = HashSet::new();
        let to_transfer = |object| {
            let base = self.nearest(object, |other| earlier.contains(&other) || has(other));
            earlier.insert(object);
            Transfer::new(object, self.positions.get(&object).map(|at| at.0.clone()).unwrap_or_default(), base)
        };
        objects.into_iter().map(to_transfer).collect()
    }

    /// Looks at older and newer versions in turn, starting with the closest.
    fn nearest(&self, object: Object, is_available: impl Fn(Object) -> bool) -> Option<Object> {
        let (path, index) = self.positions.get(&object).filter(|_| object.size >= MIN_DELTA_SIZE)?;
        let list = &self.by_path[path];
        let indexes = (1..list.len()).flat_map(|distance| [index.checked_sub(distance), Some(index + distance)]);
        let mut others = indexes.flatten().filter_map(|index| list.get(index).copied());
        others.find(|&other| other.oid != object.oid && is_available(other))
    }
}

/// A planner of the transfers that git-lfs asks for. It names only objects, so their paths are looked up when they are
/// needed.
#[derive(Default)]
pub struct Planner {
    directory: PathBuf,
    recent: OnceLock<Versions>,
    unpushed: OnceLock<Versions>,
}

impl Planner {
    /// For the repository that git finds from `directory`.
    pub fn new(directory: PathBuf) -> Self {
        Self { directory, ..Self::default() }
    }

    fn search(&self, options: &[&str]) -> Versions {
        Versions::of(&Local::open(&self.directory).and_then(|local| scan::sample(&local, options)).unwrap_or_default())
    }

    fn recent(&self) -> &Versions {
        self.recent.get_or_init(|| self.search(&RECENT))
    }

    pub fn path(&self, object: Object) -> Option<&str> {
        self.recent().positions.get(&object).map(|(path, _)| path.as_str())
    }

    /// `was_sent` says whether an earlier batch had the object.
    pub fn plan(
        &self,
        direction: Direction,
        objects: Vec<Object>,
        local: &LocalObjects,
        was_sent: impl Fn(Object) -> bool,
    ) -> Vec<Transfer> {
        let large: Vec<Object> = objects.iter().copied().filter(|object| object.size >= MIN_DELTA_SIZE).collect();
        if direction == Direction::Upload && !large.is_empty() {
            let unpushed = self.unpushed.get_or_init(|| self.search(&UNPUSHED));
            let is_new = |object: &Object| unpushed.positions.contains_key(object);
            if large.iter().all(is_new) {
                return unpushed.plan(objects, |other| was_sent(other) || !is_new(&other));
            }
        }
        if large.iter().map(|object| object.size).fold(0, u64::saturating_add) < MIN_SIZE_FOR_SEARCH {
            return Versions::default().plan(objects, |_| false);
        }
        if direction == Direction::Upload {
            // What the server has is a guess here, which the uploader checks.
            return self.recent().plan(objects, |other| !large.contains(&other));
        }
        let with_cached_base = |transfer: Transfer| match (&local.cache, transfer.base) {
            (Some(cache), None) => {
                let base = cache.latest(&transfer.path);
                Transfer::new(transfer.object, transfer.path, base)
            }
            _ => transfer,
        };
        let transfers = self.recent().plan(objects, |other| local.has(other) || local.is_cached(other));
        transfers.into_iter().map(with_cached_base).collect()
    }
}
