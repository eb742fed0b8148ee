//! The record of an object that an administrator has purged, and the file that holds such records in a store.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::object::Oid;
use crate::text::{from_json_lines, quoted, to_json_lines};

/// From the `lfs` directory. Each record is a line of JSON.
pub const FILE: &str = "host/purged.jsonl";

const PURGED_ON: &str = "purged on ";

/// The purges of one store.
pub type Records = BTreeMap<Oid, Purge>;

/// The record of one purged object.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Purge {
    pub oid: Oid,
    pub purged_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl Purge {
    /// What follows "was" or "were" in a message.
    pub fn describe(&self) -> String {
        let reason = self.reason.as_ref().map(|reason| format!(", with the reason {}", quoted(reason)));
        format!("{PURGED_ON}{} by an administrator{}", self.purged_at.strftime("%Y-%m-%d"), reason.unwrap_or_default())
    }

    /// The date in a server's error that has such a description.
    pub fn date_in(message: &str) -> Option<&str> {
        message.split_once(&format!(" {PURGED_ON}"))?.1.split(' ').next()
    }
}

/// Passes over a corrupt line, whose object then counts as missing.
pub fn decode(bytes: &[u8]) -> Records {
    from_json_lines(bytes).map(|record: Purge| (record.oid, record)).collect()
}

pub fn encode(records: &Records) -> Vec<u8> {
    to_json_lines(records.values())
}
