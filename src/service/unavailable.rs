//! Why objects cannot be downloaded, and how to say so in one line.

use std::collections::BTreeMap;

use crate::expiry::{self, Expiry};
use crate::object::Oid;
use crate::protocol::Status;
use crate::purged::Purge;
use crate::store::Store;

/// Why one object cannot be downloaded.
#[derive(Clone, Debug)]
pub enum Unavailable {
    Missing(Oid),
    WrongSize { oid: Oid, stored: u64, expected: u64 },
    Expired(Expiry),
    Purged(Purge),
}

impl Unavailable {
    /// For an object that the store lacks. Without a record that can be read, it is just missing.
    pub fn of_absent(store: &Store, oid: Oid) -> Self {
        if let Ok(Some(record)) = store.purges().find(oid) {
            return Self::Purged(record);
        }
        store.expiries().find(oid).unwrap_or_default().map_or(Self::Missing(oid), Self::Expired)
    }

    pub fn status(&self) -> Status {
        match self {
            Self::Missing(_) => Status::NOT_FOUND,
            Self::WrongSize { .. } => Status::UNPROCESSABLE,
            Self::Expired(_) | Self::Purged(_) => Status::GONE,
        }
    }
}

/// Names each object once with its cause, and gives each fix once.
pub fn describe(objects: &[&Unavailable]) -> String {
    let (mut missing, mut to_push, mut parts) = (Vec::new(), Vec::new(), Vec::new());
    let mut expired: BTreeMap<String, Vec<String>> = BTreeMap::new();
    let mut purged: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for object in objects {
        match object {
            Unavailable::Missing(oid) => missing.push(oid.to_string()),
            Unavailable::WrongSize { oid, stored, expected } => {
                parts.push(format!("object {oid} has size {stored} on the server, not {expected}"));
                to_push.push(oid.to_string());
            }
            Unavailable::Expired(record) => {
                expired.entry(record.describe()).or_default().push(record.oid.to_string());
            }
            Unavailable::Purged(record) => purged.entry(record.describe()).or_default().push(record.oid.to_string()),
        }
    }
    if !missing.is_empty() {
        parts.push(format!("{} not on the server", name_objects(&missing, "is", "are")));
    }
    to_push.extend(missing);
    if !to_push.is_empty() {
        // Not `git lfs push --all`, which git-lfs before 3.8 cannot do over SSH for more than one ref.
        let them = if to_push.len() == 1 { "it" } else { "them" };
        parts.push(format!("whoever has {them} can run 'git lfs push --object-id REMOTE {}'", to_push.join(" ")));
    }
    for (cause, oids) in &expired {
        parts.push(format!("{} that {cause}", name_objects(oids, "is an old version", "are old versions")));
    }
    for (cause, oids) in &purged {
        parts.push(format!("{} {cause}", name_objects(oids, "was", "were")));
    }
    if !expired.is_empty() || !purged.is_empty() {
        parts.push(expiry::advice(if purged.is_empty() { "an old commit" } else { "such a commit" }));
    }
    parts.join("; ")
}

fn name_objects(oids: &[String], singular: &str, plural: &str) -> String {
    match oids {
        [oid] => format!("object {oid} {singular}"),
        _ => format!("objects {} {plural}", oids.join(", ")),
    }
}
