//! Giving a fork the objects of its source.
//!
//! An object's file is never changed in place, only renamed, replaced or removed. So two repositories can share it by a
//! hard link, and nothing that is done in one affects the other.

use std::fs::{self, File};
use std::io::{self, ErrorKind};

use super::handle::Disk;
use super::layout::{object_path, parent};
use crate::store::backend::Objects;
use crate::store::entry::Entry;
use crate::store::error::{Error, Result};

impl Disk {
    /// Leaves out an object that a gc has removed meanwhile. The caller must make the result durable.
    pub fn share_object(&self, source: &Self, entry: &Entry) -> Result<()> {
        let (path, writer) = (object_path(entry.oid), self.writer()?);
        writer.create_directory(parent(&path))?;
        let (from, to) = (source.absolute(&path), self.absolute(&path));
        // A link to a symbolic link would depend on the source.
        let Some(from) = source.if_exists(&path, fs::canonicalize(from))? else { return Ok(()) };
        if fs::hard_link(&from, &to).is_ok() {
            return Ok(());
        }
        // Where the file system can, this copy is a reflink.
        self.check_room(entry.size)?;
        let mut temporary = writer.temporary_file()?;
        let copied = File::open(from).and_then(|mut file| io::copy(&mut file, temporary.as_file_mut()));
        match copied.and_then(|_| Ok(temporary.persist(to)?)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::io(&format!("copy {path}"), &error)),
            _ => Ok(()),
        }
    }
}
