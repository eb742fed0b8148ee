//! The records of objects that an administrator has destroyed, and that must not come back.
//!
//! A purge writes the record and then destroys the object. Whoever adds an object looks at the records afterwards, with
//! `Store::destroy_if_purged`. So whichever of the two comes last removes it.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::backend::RecordFiles;
use super::error::Result;
use crate::object::Oid;
use crate::text::quoted;

/// From the `lfs` directory. Each record is a line of JSON.
pub const FILE: &str = "host/purged.jsonl";

pub type Records = BTreeMap<Oid, Purge>;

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
        format!("purged on {} by an administrator{}", self.purged_at.strftime("%Y-%m-%d"), reason.unwrap_or_default())
    }
}

/// Passes over a corrupt line, whose object then counts as missing.
pub fn decode(bytes: &[u8]) -> Records {
    let records = bytes.split(|&byte| byte == b'\n').filter_map(|line| serde_json::from_slice::<Purge>(line).ok());
    records.map(|record| (record.oid, record)).collect()
}

pub fn encode(records: &Records) -> Vec<u8> {
    let line = |record| serde_json::to_string(record).expect("a record is plain data") + "\n";
    records.values().map(line).collect::<String>().into_bytes()
}

/// The records as they were last read.
#[derive(Default)]
pub struct Cache(Mutex<Option<Records>>);

pub struct Purges<'a> {
    pub(super) files: &'a dyn RecordFiles,
    pub(super) cache: &'a Cache,
}

impl Purges<'_> {
    /// This is one request.
    pub fn all(&self) -> Result<Records> {
        let records = decode(&self.files.read_records(FILE)?.unwrap_or_default());
        *self.cache.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(records.clone());
        Ok(records)
    }

    /// This goes by the last reading, so it may miss a recent change.
    pub fn find(&self, oid: Oid) -> Result<Option<Purge>> {
        if let Some(records) = &*self.cache.0.lock().unwrap_or_else(PoisonError::into_inner) {
            return Ok(records.get(&oid).cloned());
        }
        Ok(self.all()?.remove(&oid))
    }

    pub fn add(&self, new: &Records) -> Result<()> {
        if new.is_empty() { Ok(()) } else { self.update(|records| records.extend(new.clone())) }
    }

    pub fn update(&self, change: impl Fn(&mut Records)) -> Result<()> {
        self.files.update_records(FILE, &mut |bytes| {
            let old = decode(bytes.unwrap_or_default());
            let mut new = old.clone();
            change(&mut new);
            Ok((new != old).then(|| encode(&new)))
        })
    }
}
