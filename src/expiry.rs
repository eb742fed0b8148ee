//! The record of an object that retention has removed, and the files that hold such records in a store or a mirror.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::object::{Object, Oid};
use crate::text::{from_json_lines, to_json_lines};

/// From the `lfs` directory.
pub const DIRECTORY: &str = "host/expired";

/// A record is a line of JSON, in the file for the first hex digit of its oid.
pub const SHARDS: u8 = 16;

/// A mirror records an object that its source has purged as expired by this rule.
pub const PURGE: &str = "a purge";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Expiry {
    pub oid: Oid,
    pub size: u64,
    pub expired_at: Timestamp,
    /// The sections that covered it, as text.
    pub rule: String,
}

impl Expiry {
    /// From the error that a server gives for an expired object. Over HTTP, git-lfs passes nothing else on. What the
    /// message does not say, as another kind of server's may not, is filled in.
    pub fn from_message(Object { oid, size }: Object, message: &str) -> Self {
        if let Some((_, rest)) = message.split_once(" purged on ") {
            let date = rest.split(' ').next().and_then(|date| format!("{date}T00:00:00Z").parse().ok());
            return Self { oid, size, expired_at: date.unwrap_or_else(Timestamp::now), rule: PURGE.to_owned() };
        }
        let said = message.split_once(" expired on ").and_then(|(_, rest)| rest.split_once(", by "));
        let date = said.and_then(|(date, _)| format!("{date}T00:00:00Z").parse().ok());
        let rule = said.and_then(|(_, rest)| Some(rest.split_once("; to ")?.0));
        let rule = rule.unwrap_or("the retention of an earlier server").to_owned();
        Self { oid, size, expired_at: date.unwrap_or_else(Timestamp::now), rule }
    }

    pub fn date(&self) -> String {
        self.expired_at.strftime("%Y-%m-%d").to_string()
    }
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
