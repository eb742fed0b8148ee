//! The records of expired and of purged objects in S3.

use super::handle::S3;
use crate::store::backend::{Change, RecordFiles};
use crate::store::error::Result;

impl RecordFiles for S3 {
    fn has_files_in(&self, directory: &str) -> Result<bool> {
        Ok(!self.list_keys(directory)?.is_empty())
    }

    fn read_records(&self, path: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.bucket.run(self.bucket.fetch(&self.key(path)))?.map(|(bytes, _)| bytes.into()))
    }

    fn update_records(&self, path: &str, change: Change<'_>) -> Result<()> {
        self.update(path, change)
    }
}
