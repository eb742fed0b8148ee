//! Listing, moving and deleting entries on disk.

use std::collections::BTreeSet;
use std::{fs, io};

use super::handle::Disk;
use super::layout::{UPLOADS, entry_path, parent};
use super::writer;
use crate::store::backend::Upkeep;
use crate::store::entry::{Area, Entry};
use crate::store::error::{Error, Result};
use crate::sys;

impl Upkeep for Disk {
    fn list(&self, area: Area) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        walk(self, area, area.directory(), &mut entries)?;
        Ok(entries)
    }

    fn move_entries(&self, entries: &[Entry], from: Area, to: Area) -> Result<()> {
        let writer = self.writer()?;
        let mut directories = BTreeSet::new();
        for entry in entries {
            let source = entry_path(from, entry);
            let target = entry_path(to, &Entry { modified: sys::now(), ..*entry });
            if directories.insert(parent(&target).to_owned()) {
                match writer.create_directory(parent(&target)) {
                    Err(full @ Error::Full(_)) if to == Area::Trash => {
                        borrow_directory(self, parent(&target)).map_err(|_| full)?
                    }
                    outcome => outcome?,
                }
            }
            if to == Area::Objects {
                // In this area the age is the file's own time, not a part of its name.
                let _ = sys::touch(&self.absolute(&source));
            }
            if let Err(error) = fs::rename(self.absolute(&source), self.absolute(&target))
                && error.kind() != io::ErrorKind::NotFound
            {
                return Err(Error::io(&format!("move {source}"), &error));
            }
        }
        // Only the new names must be durable: a crash that keeps an old name too loses nothing.
        directories.iter().try_for_each(|directory| writer.sync_directory(directory))
    }

    fn delete(&self, entries: &[Entry], area: Area) -> Result<()> {
        entries.iter().try_for_each(|entry| writer::remove(&self.absolute(""), &entry_path(area, entry)))
    }

    fn free_space(&self) -> Result<Option<u64>> {
        self.available_space().map(Some)
    }
}

/// A full disk has no room for a new directory. But it has none for an upload either, so the trash can have theirs.
/// The first writer that finds room makes that again.
fn borrow_directory(disk: &Disk, trash: &str) -> Result<()> {
    fs::rename(disk.absolute(UPLOADS), disk.absolute(trash))
        .map_err(|error| Error::io(&format!("make {trash}"), &error))?;
    disk.writer()?.sync_directory(parent(trash))
}

/// Collects the entries below `directory`, which is relative to `lfs`.
fn walk(disk: &Disk, area: Area, directory: &str, entries: &mut Vec<Entry>) -> Result<()> {
    for name in disk.names(&format!("lfs/{directory}"))? {
        let path = format!("{directory}/{name}");
        let from_git_dir = format!("lfs/{path}");
        let is_fan_out = area == Area::Objects && name.len() == 2 && path.len() <= "objects/aa/bb".len();
        if is_fan_out {
            if disk.metadata(&from_git_dir)?.is_some_and(|found| found.is_dir()) {
                walk(disk, area, &path, entries)?;
            }
        } else if let Some((size, modified)) = disk.size_and_time(&from_git_dir)? {
            entries.extend(area.parse_entry(&path, size, modified));
        }
    }
    Ok(())
}
