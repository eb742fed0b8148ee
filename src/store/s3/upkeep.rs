//! Listing, moving and deleting entries in S3.

use object_store::ObjectMeta;

use super::copy::{self, PlannedCopy};
use super::handle::{S3, modification_time};
use crate::store::backend::Upkeep;
use crate::store::entry::{Area, Entry};
use crate::store::error::Result;
use crate::sys;

impl Upkeep for S3 {
    fn list(&self, area: Area) -> Result<Vec<Entry>> {
        let to_entry = |file: &ObjectMeta| {
            let path = file.location.as_ref().strip_prefix(self.prefix.as_ref())?.strip_prefix('/')?;
            area.parse_entry(path, file.size, modification_time(file))
        };
        Ok(self.list_keys(area.directory())?.iter().filter_map(to_entry).collect())
    }

    fn move_entries(&self, entries: &[Entry], from: Area, to: Area) -> Result<()> {
        let now = sys::now();
        let plan = |entry: &Entry| PlannedCopy {
            source: self.key(&from.path(entry)),
            target: self.key(&to.path(&Entry { modified: now, ..*entry })),
            size: entry.size,
        };
        copy::copy_all(&self.bucket, &entries.iter().map(plan).collect::<Vec<_>>())?;
        self.delete(entries, from)
    }

    fn delete(&self, entries: &[Entry], area: Area) -> Result<()> {
        self.bucket.delete_all(entries.iter().map(|entry| self.key(&area.path(entry))).collect())
    }

    fn free_space(&self) -> Result<Option<u64>> {
        Ok(None)
    }
}
