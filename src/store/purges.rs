//! The records of objects that an administrator has destroyed, and that must not come back.
//!
//! A purge writes the record and then destroys the object. Whoever adds an object looks at the records afterwards, with
//! `Store::destroy_if_purged`. So whichever of the two comes last removes it.

use std::sync::{Mutex, PoisonError};

use super::backend::RecordFiles;
use super::error::Result;
use crate::object::Oid;
use crate::purged::{FILE, Purge, Records, decode, encode};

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
