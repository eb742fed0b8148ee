//! The records of objects that retention has removed, so that they count as expired and not as lost.
//!
//! A record is written before its object moves, and counts only while the object is not stored. One that is lost or
//! corrupt errs on the safe side: its object counts as missing, and gc brings it back from the trash.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::backend::RecordFiles;
use super::error::Result;
use crate::expiry::{DIRECTORY, Expiry, SHARDS, decode, encode, path, shard};
use crate::object::Oid;

/// The files that single lookups have read.
#[derive(Default)]
pub struct Cache(Mutex<HashMap<u8, Arc<str>>>);

/// The expiry records of one store.
pub struct Expiries<'a> {
    pub(super) files: &'a dyn RecordFiles,
    pub(super) cache: &'a Cache,
}

impl Expiries<'_> {
    /// This reads each file once for as long as the store is open, so it may miss a recent change.
    pub fn find(&self, oid: Oid) -> Result<Option<Expiry>> {
        let mut cache = self.cache.0.lock();
        let text = match cache.get(&shard(oid)) {
            Some(text) => text.clone(),
            None => {
                let bytes = self.files.read_records(&path(shard(oid)))?.unwrap_or_default();
                cache.entry(shard(oid)).or_insert(String::from_utf8_lossy(&bytes).into()).clone()
            }
        };
        drop(cache);
        let start = format!("{{\"oid\":\"{oid}\"");
        Ok(text.lines().find(|line| line.starts_with(&start)).and_then(|line| serde_json::from_str(line).ok()))
    }

    /// Whether any object has ever expired here. This is one request.
    pub fn exist(&self) -> Result<bool> {
        self.files.has_files_in(DIRECTORY)
    }

    pub fn all(&self) -> Result<BTreeMap<Oid, Expiry>> {
        let mut all = BTreeMap::new();
        if !self.exist()? {
            return Ok(all);
        }
        for shard in 0..SHARDS {
            all.extend(decode(&self.files.read_records(&path(shard))?.unwrap_or_default()));
        }
        Ok(all)
    }

    pub fn add<'r>(&self, records: impl IntoIterator<Item = &'r Expiry>) -> Result<()> {
        let records: Vec<&Expiry> = records.into_iter().collect();
        for number in records.iter().map(|record| shard(record.oid)).collect::<HashSet<u8>>() {
            self.update(number, |stored| {
                let new = records.iter().filter(|record| shard(record.oid) == number);
                stored.extend(new.map(|&record| (record.oid, record.clone())));
            })?;
        }
        Ok(())
    }

    /// For objects that are stored again.
    pub fn forget(&self, oids: impl IntoIterator<Item = Oid>) -> Result<()> {
        let oids: HashSet<Oid> = oids.into_iter().collect();
        if oids.is_empty() || !self.exist()? {
            return Ok(());
        }
        for number in oids.iter().map(|&oid| shard(oid)).collect::<HashSet<u8>>() {
            self.update(number, |stored| stored.retain(|oid, _| !oids.contains(oid)))?;
        }
        Ok(())
    }

    fn update(&self, shard: u8, change: impl Fn(&mut BTreeMap<Oid, Expiry>)) -> Result<()> {
        let outcome = self.files.update_records(&path(shard), &mut |old| {
            let mut records = decode(old.unwrap_or_default());
            change(&mut records);
            let new = encode(records.values());
            Ok((new != old.unwrap_or_default()).then_some(new))
        });
        self.cache.0.lock().remove(&shard);
        outcome
    }
}
