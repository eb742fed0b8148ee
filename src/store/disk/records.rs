//! The records of expired and of purged objects on disk.

use super::flock::Flock;
use super::handle::Disk;
use super::layout::{MUTEX, parent};
use crate::store::backend::{Change, RecordFiles};
use crate::store::error::Result;

impl RecordFiles for Disk {
    fn has_files_in(&self, directory: &str) -> Result<bool> {
        Ok(!self.names(&format!("lfs/{directory}"))?.is_empty())
    }

    fn read_records(&self, path: &str) -> Result<Option<Vec<u8>>> {
        self.read(&format!("lfs/{path}"))
    }

    fn update_records(&self, path: &str, change: Change<'_>) -> Result<()> {
        let (file, writer) = (format!("lfs/{path}"), self.writer()?);
        let _mutex = Flock::exclusive(writer, MUTEX)?;
        let Some(new) = change(self.read(&file)?.as_deref())? else { return Ok(()) };
        writer.create_directory(parent(&file))?;
        writer.replace(&file, &new)
    }
}
