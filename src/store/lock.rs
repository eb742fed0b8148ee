//! A file lock and its id.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::lock_path::LockPath;
use crate::sys;
use crate::text::{is_hex, quoted, random_hex};

/// The id of a lock. Two hex digits for the shard, then random ones. An id is never used again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct LockId(String);

impl LockId {
    pub(super) fn new(path: &LockPath, digits: &str) -> Self {
        Self(format!("{:02x}{digits}", path.shard()))
    }

    pub fn shard(&self) -> u8 {
        u8::from_str_radix(&self.0[..2], 16).expect("checked to be hex")
    }

    /// `what` is the name of the argument, for the error.
    pub fn parse(what: &str, text: &str) -> Result<Self, String> {
        Self::try_from(text.to_owned()).map_err(|cause| format!("bad {what} {}: {cause}", quoted(text)))
    }
}

impl TryFrom<String> for LockId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let valid = (2..=64).contains(&text.len()) && is_hex(&text);
        valid.then_some(Self(text)).ok_or("expected the hex digits of a lock's id")
    }
}

impl fmt::Display for LockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// One user's lock on one file.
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
        Self { id, path, owner: owner.to_owned(), locked_at: sys::now(), commit }
    }
}

/// Adds the locks whose ids are new, and sorts all by id.
pub fn merge(locks: &mut Vec<Lock>, more: Vec<Lock>) {
    locks.extend(more);
    locks.sort_by(|a, b| a.id.cmp(&b.id));
    locks.dedup_by(|a, b| a.id == b.id);
}
