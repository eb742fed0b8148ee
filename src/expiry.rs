//! The record of an object that retention has removed, and the files that hold such records in a store or a mirror.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::object::{Object, Oid};
use crate::purged::Purge;
use crate::text::{from_json_lines, to_json_lines};

/// From the `lfs` directory.
pub const DIRECTORY: &str = "host/expired";

/// A record is a line of JSON, in the file for the first hex digit of its oid.
pub const SHARDS: u8 = 16;

/// A mirror records an object that its source has purged as expired by this rule.
pub const PURGE: &str = "a purge";

// The words around the date and the rule in a server's error.
const EXPIRED_ON: &str = "expired on ";
const BY: &str = ", by ";
const ADVICE: &str = "to ";

/// The record of an object that has expired.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Expiry {
    pub oid: Oid,
    pub size: u64,
    pub expired_at: Timestamp,
    /// The sections that covered it, as text.
    pub rule: String,
}

impl Expiry {
    /// What follows "that" in a server's error. `from_message` reads this, also from other releases.
    pub fn describe(&self) -> String {
        format!("{EXPIRED_ON}{}{BY}{}", self.date(), self.rule)
    }

    /// From the error that a server gives for an object that is gone. Over HTTP, git-lfs passes nothing else on. What the
    /// message does not say, as another kind of server's may not, is filled in.
    pub fn from_message(Object { oid, size }: Object, message: &str) -> Self {
        let said = message.split_once(EXPIRED_ON).and_then(|(_, rest)| rest.split_once(BY));
        let (date, rule) = match (Purge::date_in(message), said) {
            (Some(date), _) => (date, Some(PURGE)),
            (None, Some((date, rest))) => (date, rest.split_once(&format!("; {ADVICE}")).map(|(rule, _)| rule)),
            (None, None) => ("", None),
        };
        let expired_at = format!("{date}T00:00:00Z").parse().unwrap_or_else(|_| Timestamp::now());
        Self { oid, size, expired_at, rule: rule.unwrap_or("the retention of an earlier server").to_owned() }
    }

    pub fn date(&self) -> String {
        self.expired_at.strftime("%Y-%m-%d").to_string()
    }
}

/// The last part of a server's error about objects that are gone.
pub fn advice(commit: &str) -> String {
    format!(
        "{ADVICE}get the other files of {commit}, check it out with GIT_LFS_SKIP_SMUDGE=1 and then run 'git lfs pull'"
    )
}

pub fn shard(oid: Oid) -> u8 {
    oid.0[0] >> 4
}

/// From the `lfs` directory.
pub fn path(shard: u8) -> String {
    format!("{DIRECTORY}/{shard:x}.jsonl")
}

/// Passes over a corrupt line, whose object then counts as missing.
pub fn decode(bytes: &[u8]) -> BTreeMap<Oid, Expiry> {
    from_json_lines(bytes).map(|record: Expiry| (record.oid, record)).collect()
}

pub fn encode<'a>(records: impl IntoIterator<Item = &'a Expiry>) -> Vec<u8> {
    to_json_lines(records)
}
