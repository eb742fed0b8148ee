//! Listing, moving and deleting entries on disk.

use std::collections::BTreeSet;
use std::{fs, io};

use super::files::parent;
use super::{Disk, objects};
use crate::store::entry::{Area, Entry};
use crate::store::error::{Error, Result};
use crate::sys;

pub fn entries(disk: &Disk, area: Area) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    walk(disk, area, area.directory(), &mut entries)?;
    Ok(entries)
}

fn walk(disk: &Disk, area: Area, folder: &str, entries: &mut Vec<Entry>) -> Result<()> {
    for name in disk.names(&format!("lfs/{folder}"))? {
        let path = format!("{folder}/{name}");
        if area == Area::Objects && name.len() == 2 && path.len() <= "objects/aa/bb".len() {
            let fan_out = format!("lfs/{path}");
            if disk.if_there(&fan_out, fs::metadata(disk.repo.dir.join(&fan_out)))?.is_some_and(|found| found.is_dir())
            {
                walk(disk, area, &path, entries)?;
            }
        } else if let Some((size, modified)) = objects::size_and_time(disk, &format!("lfs/{path}"))? {
            entries.extend(area.parse_entry(&path, size, modified));
        }
    }
    Ok(())
}

pub fn shift(disk: &Disk, entries: &[Entry], from: Area, to: Area) -> Result<()> {
    let files = disk.files()?;
    let mut folders = BTreeSet::new();
    for entry in entries {
        let source = format!("lfs/{}", from.path(entry));
        let target = format!("lfs/{}", to.path(&Entry { modified: sys::now(), ..*entry }));
        if folders.insert(parent(&target).to_owned()) {
            files.settle(files.make_folder(parent(&target))?)?;
        }
        if to == Area::Objects {
            let _ = sys::touch(&disk.repo.dir.join(&source));
        }
        if let Err(error) = fs::rename(disk.repo.dir.join(&source), disk.repo.dir.join(&target))
            && error.kind() != io::ErrorKind::NotFound
        {
            return Err(Error::io(&format!("move {source}"), &error));
        }
    }
    // Only the new names must last: a crash that keeps an old one too loses nothing.
    folders.iter().try_for_each(|folder| files.sync_folder(folder))
}

pub fn delete(disk: &Disk, entries: &[Entry], area: Area) -> Result<()> {
    entries.iter().try_for_each(|entry| disk.files()?.remove(&format!("lfs/{}", area.path(entry))))
}
