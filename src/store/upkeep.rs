//! What upkeep needs of a store: to see all that it holds, and to move objects aside and back.

use std::io::Read;

use jiff::Timestamp;

use super::{Entry, Error, Object, Oid, Result, Store, checked};

/// Where an entry lies. Its `modified` is when it came there, or was last claimed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Area {
    Objects,
    /// What gc has set aside.
    Trash,
    /// What a repair has set aside.
    Damaged,
    /// Empty marks that stand for a claim on an object whose own time cannot be changed.
    Claims,
}

impl Area {
    /// From the `lfs` folder, or from the repository's prefix in S3.
    pub(super) fn folder(self) -> &'static str {
        match self {
            Self::Objects => "objects",
            Self::Trash => "host/trash",
            Self::Damaged => "host/damaged",
            Self::Claims => "host/claims",
        }
    }

    /// A rename keeps a file's time, so the time of setting aside goes into the name.
    pub(super) fn path(self, entry: &Entry) -> String {
        let name = match self {
            Self::Objects => entry.oid.fan_out(),
            Self::Trash | Self::Damaged => format!("{}.{}", entry.oid, entry.modified.as_second()),
            Self::Claims => entry.oid.to_string(),
        };
        format!("{}/{name}", self.folder())
    }

    /// The entry that a file at `path` is; `None` for one that is not ours, which is then left alone.
    pub(super) fn entry(self, path: &str, size: u64, modified: Timestamp) -> Option<Entry> {
        let name = path.rsplit('/').next()?;
        let (oid, modified) = match name.split_once('.') {
            Some((oid, time)) => (oid, Timestamp::from_second(time.parse().ok()?).ok()?),
            None => (name, modified),
        };
        Some(Entry { oid: Oid::parse(oid).ok()?, size, modified }).filter(|entry| self.path(entry) == path)
    }
}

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
