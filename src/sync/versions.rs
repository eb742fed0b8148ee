//! Choosing the base for a download: the nearest version of the same path that this side has.

use std::collections::HashMap;

use anyhow::Result;

use super::local::Local;
use super::scan::{self, Version};
use crate::object::{Object, Oid};
use crate::repo::refs::Ref;

/// Only this many commits are searched, so that a long history does not cost more than a delta saves.
const RECENT_COMMITS: &str = "--max-count=2000";

#[derive(Default)]
pub struct Versions {
    /// Oldest first.
    by_path: HashMap<String, Vec<Object>>,
    /// A path of each object, and its index in that path's list.
    positions: HashMap<Oid, (String, usize)>,
}

impl Versions {
    /// Of the newest commits on all refs and on `tips`.
    pub fn recent(local: &Local, tips: &[Ref]) -> Result<Self> {
        Ok(Self::of(&scan::sample(local, tips, &["--all", RECENT_COMMITS])?))
    }

    pub fn of(history: &[Version]) -> Self {
        let mut versions = Self::default();
        for Version { object, path, previous } in history {
            let list = versions.by_path.entry(path.clone()).or_default();
            for object in previous.iter().chain([object]) {
                if list.last() != Some(object) {
                    versions.positions.entry(object.oid).or_insert_with(|| (path.clone(), list.len()));
                    list.push(*object);
                }
            }
        }
        versions
    }

    /// Looks at older and newer versions in turn, starting with the closest.
    pub fn nearest(&self, oid: Oid, is_available: impl Fn(Object) -> bool) -> Option<Object> {
        let (path, index) = self.positions.get(&oid)?;
        let list = &self.by_path[path];
        let indexes = (1..list.len()).flat_map(|distance| [index.checked_sub(distance), Some(index + distance)]);
        indexes
            .flatten()
            .filter_map(|index| list.get(index).copied())
            .find(|&other| other.oid != oid && is_available(other))
    }
}
