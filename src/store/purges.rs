//! The records of objects that an administrator has destroyed, and that must not come back.
//!
//! A purge writes the record and then destroys the object. Whoever adds an object looks at the records afterwards, with
//! `Store::destroy_if_purged`. So whichever of the two comes last removes it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::backend::RecordFiles;
use super::error::Result;
use crate::object::Oid;
use crate::purged::{FILE, Purge, Records, decode, encode};

/// The file as it was last read, and its records. Each put reads it again, but need not parse it again.
#[derive(Default)]
pub struct Cache(Mutex<Option<(Vec<u8>, Arc<Records>)>>);

/// The purge records of one store.
pub struct Purges<'a> {
    pub(super) files: &'a dyn RecordFiles,
    pub(super) cache: &'a Cache,
}

impl Purges<'_> {
    /// This is one request.
    pub fn all(&self) -> Result<Records> {
        Ok(Arc::unwrap_or_clone(self.read()?))
    }

    /// Like `all`, without a copy.
    pub(super) fn read(&self) -> Result<Arc<Records>> {
        let bytes = self.files.read_records(FILE)?.unwrap_or_default();
        let mut cache = self.cache.0.lock();
        let records = match cache.take() {
            Some((known, records)) if known == bytes => records,
            _ => Arc::new(decode(&bytes)),
        };
        *cache = Some((bytes, records.clone()));
        Ok(records)
    }

    /// This goes by the last reading, so it may miss a recent change.
    pub fn find(&self, oid: Oid) -> Result<Option<Purge>> {
        if let Some((_, records)) = &*self.cache.0.lock() {
            return Ok(records.get(&oid).cloned());
        }
        Ok(self.read()?.get(&oid).cloned())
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
