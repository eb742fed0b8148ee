//! What upkeep needs of a store: to see all that it holds, and to move objects aside and back.

use std::io::Read;

use super::entry::{Area, Entry};
use super::error::{Error, Result};
use super::{Store, checked};
use crate::object::{Object, Oid};

impl Store {
    pub fn entries(&self, area: Area) -> Result<Vec<Entry>> {
        let mut entries = self.backend.entries(area)?;
        entries.sort_by_key(|entry| (entry.oid, entry.modified));
        Ok(entries)
    }

    /// Moves entries, which then count as new where they are. At no moment is one in neither place.
    pub fn shift(&self, entries: &[Entry], from: Area, to: Area) -> Result<()> {
        if entries.is_empty() { Ok(()) } else { self.backend.shift(entries, from, to) }
    }

    pub fn delete(&self, entries: &[Entry], area: Area) -> Result<()> {
        self.backend.delete(entries, area)
    }

    /// `None` where there is no such limit.
    pub fn free_space(&self) -> Result<Option<u64>> {
        self.backend.free_space()
    }

    /// Whether the stored bytes hash to their name; `None` if the object is not there.
    pub fn is_sound(&self, oid: Oid, progress: &(dyn Fn(u64) + Sync)) -> Result<Option<bool>> {
        let Some(mut content) = self.get(oid, 0)? else { return Ok(None) };
        let body: &mut dyn Read = &mut content.reader;
        let mut count = |block: &[u8]| {
            progress(block.len() as u64);
            Ok(())
        };
        match checked::copy(Object { oid, size: content.size }, body, &mut count) {
            Ok(()) => Ok(Some(true)),
            Err(Error::Mismatch(_)) => Ok(Some(false)),
            Err(Error::Source(error)) => Err(Error::Fault(format!("cannot read object {oid}: {error}"))),
            Err(error) => Err(error),
        }
    }
}
