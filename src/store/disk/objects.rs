//! Objects on disk, as plain files where git-lfs itself keeps them.
//!
//! An upload becomes durable in these steps, and the client gets its reply only after the last one:
//!
//! 1. The bytes go into a temporary file while their size and SHA-256 are checked.
//! 2. The object's directory is created if necessary. The file is synced, and so is the parent of each new directory.
//! 3. The writer passes the operation lock's gate, and renames the file to the object's name.
//! 4. The object's directory is synced, which makes the name durable. If that fails, the rename is undone.
//!
//! A crash before step 3 leaves only a temporary file, which a later writer removes. A crash after it leaves a whole
//! and valid object, though perhaps not a durable one, so `claim` syncs a recent name before a push relies on it.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::ErrorKind::{AlreadyExists, NotFound, PermissionDenied, Unsupported};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jiff::Timestamp;
use tempfile::NamedTempFile;

use super::flock::Flock;
use super::handle::Disk;
use super::layout::{GATE, entry_path, object_path, parent};
use super::operation::admit_writer;
use super::{legacy, locks, partial};
use crate::object::{Object, Oid};
use crate::protocol::verify;
use crate::store::backend::{Objects, Resume};
use crate::store::entry::{Area, Content, Entry, Reader};
use crate::store::error::{Error, Result};
use crate::sys;

/// After each this many bytes, a long upload starts write-back and checks the free space.
const WRITEBACK_INTERVAL: u64 = 8 << 20;

/// By this age the kernel has written a name to the disk by itself.
const SECONDS_UNTIL_DURABLE: i64 = 120;

impl Objects for Disk {
    fn stat(&self, oids: &[Oid]) -> Result<Vec<Option<Entry>>> {
        oids.iter().map(|&oid| stat_one(self, oid)).collect()
    }

    fn claim(&self, objects: &[Object]) -> Result<Vec<bool>> {
        let _gate = admit_writer(self)?;
        let now = Timestamp::now().as_second();
        let mut directories_to_sync = BTreeSet::new();
        let mut present = Vec::with_capacity(objects.len());
        for object in objects {
            let entry = stat_one(self, object.oid)?.filter(|entry| entry.size == object.size);
            present.push(entry.is_some());
            let Some(entry) = entry else { continue };
            record_claim(self, &entry)?;
            // Its writer may have been killed between the rename and the sync.
            if now - entry.modified.as_second() < SECONDS_UNTIL_DURABLE {
                directories_to_sync.insert(parent(&object_path(entry.oid)).to_owned());
            }
        }
        for directory in directories_to_sync {
            self.writer()?.sync_directory(&directory)?;
        }
        Ok(present)
    }

    fn check_room(&self, bytes: u64) -> Result<()> {
        let spare = self.available_space()?.saturating_sub(self.storage.min_free);
        if bytes > spare {
            let cause =
                format!("the server has no room for {bytes} more bytes, only for {spare} above storage.minFree");
            return Err(Error::Full(format!("{cause}; ask its administrator to make room")));
        }
        Ok(())
    }

    fn put(&self, object: Object, body: &mut dyn Read) -> Result<()> {
        prepare_first_upload(self)?;
        self.check_room(object.size)?;
        let temporary = self.writer()?.temporary_file()?;
        receive(self, object, body, temporary.as_file(), 0)?;
        commit(self, object.oid, temporary)
    }

    fn put_resumable(&self, object: Object, resume: Resume<'_>, body: &mut dyn Read) -> Result<()> {
        prepare_first_upload(self)?;
        self.check_room(object.size.saturating_sub(resume.offset))?;
        // The partial upload takes the place of the temporary file.
        let file = partial::open(self, object.oid, resume)?;
        let received = receive(self, object, body, file.as_file(), resume.offset);
        let outcome = received.and_then(|()| commit(self, object.oid, file));
        partial::conclude(self, object.oid, resume.user, outcome)
    }

    fn partial_uploads(&self, user: &str) -> Result<HashMap<Oid, u64>> {
        partial::lengths(self, user)
    }

    fn get(&self, oid: Oid, offset: u64) -> Result<Option<Content>> {
        let path = object_path(oid);
        let opened = File::open(self.absolute(&path)).and_then(|mut file| {
            let metadata = file.metadata()?;
            if !metadata.is_file() {
                return Err(NotFound.into());
            }
            if offset > 0 {
                file.seek(SeekFrom::Start(offset))?;
            }
            Ok(Content { size: metadata.len(), reader: Reader::File(file) })
        });
        self.if_exists(&path, opened)
    }

    fn signed_url(&self, _: Oid, _lifetime: Duration) -> Result<Option<String>> {
        Ok(None)
    }
}

fn stat_one(disk: &Disk, oid: Oid) -> Result<Option<Entry>> {
    Ok(disk.size_and_time(&object_path(oid))?.map(|(size, modified)| Entry { oid, size, modified }))
}

/// Makes an object count as new: by its modification time, or by a marker if it is another account's file.
fn record_claim(disk: &Disk, entry: &Entry) -> Result<()> {
    if sys::touch(&disk.absolute(&object_path(entry.oid))).is_err() {
        let marker = entry_path(Area::Claims, entry);
        disk.writer()?.create_directory(parent(&marker))?;
        disk.writer()?.publish(&marker, b"")?;
    }
    Ok(())
}

/// Checks the operation lock early, which spares an HTTP client from sending the bytes. Only SSH sends more than one
/// upload to one open store, and there the bytes arrive anyway.
fn prepare_first_upload(disk: &Disk) -> Result<()> {
    if disk.has_uploaded.load(Ordering::Relaxed) {
        return Ok(());
    }
    // The gate is held only for a moment, because an operation must not have to wait for a slow client.
    let _gate = admit_writer(disk)?;
    if legacy::exist(disk) {
        // An upload needs no file lock, so it goes on if the import fails. The next lock request reports why.
        let _ = locks::lock_and_import_legacy(disk);
    }
    partial::remove_expired(disk);
    disk.has_uploaded.store(true, Ordering::Relaxed);
    Ok(())
}

fn write_error(oid: Oid, error: &io::Error) -> Error {
    Error::io(&format!("write {}", object_path(oid)), error)
}

/// Step 1. The file holds the first `offset` bytes already, and `body` has the rest.
fn receive(disk: &Disk, object: Object, body: &mut dyn Read, file: &File, offset: u64) -> Result<()> {
    let (mut position, mut flushed) = (0, 0);
    verify::copy(object, &mut file.take(offset).chain(body), &mut |block| {
        let already_stored = offset.saturating_sub(position).min(block.len() as u64);
        let written = file.write_all_at(&block[already_stored as usize..], position + already_stored);
        written.map_err(|error| write_error(object.oid, &error))?;
        position += block.len() as u64;
        let remaining = object.size.saturating_sub(position.max(offset));
        if position < object.size && position - flushed < WRITEBACK_INTERVAL {
            return Ok(());
        }
        // The disk starts on the bytes now, so that the final sync has little left to wait for.
        if disk.storage.fsync {
            sys::start_writeback(file, flushed..position);
        }
        flushed = position;
        if remaining > 0 { disk.check_room(remaining) } else { Ok(()) }
    })
}

/// Steps 2 to 4.
fn commit(disk: &Disk, oid: Oid, temporary: NamedTempFile) -> Result<()> {
    let failed = |error: io::Error| write_error(oid, &error);
    let writer = disk.writer()?;
    let path = object_path(oid);
    // The directory is created before the file is synced, so that a journal can commit both at once.
    let unsynced = writer.create_directory_unsynced(parent(&path))?;
    writer.sync(temporary.as_file()).map_err(failed)?;
    writer.sync_parent(unsynced)?;

    let gate = admit_writer(disk)?;
    let ours = temporary.as_file().metadata().map_err(failed)?;
    let target = disk.absolute(&path);
    let (_file, name_is_new) = rename_into_place(temporary, &target).map_err(failed)?;
    let synced = writer.sync_directory(parent(&path));
    drop(gate);
    if synced.is_err() && name_is_new {
        undo_rename(disk, &target, &ours);
    }
    synced
}

/// Also returns whether the name is new. That must be learned in the rename itself, or `undo_rename` could remove an
/// object for which another writer has just reported success.
fn rename_into_place(temporary: NamedTempFile, target: &Path) -> io::Result<(File, bool)> {
    match temporary.persist_noclobber(target) {
        Ok(file) => Ok((file, true)),
        // The last two come from file systems that can only rename over a name.
        Err(refused) if matches!(refused.error.kind(), AlreadyExists | PermissionDenied | Unsupported) => {
            Ok((refused.file.persist(target)?, false))
        }
        Err(refused) => Err(refused.error),
    }
}

/// Removes an object whose name did not become durable, unless another writer has replaced or claimed it since.
fn undo_rename(disk: &Disk, target: &Path, ours: &fs::Metadata) {
    let identity = |file: &fs::Metadata| (file.ino(), file.modified().ok());
    if let Ok(_gate) = disk.writer().and_then(|writer| Flock::exclusive(writer, GATE))
        && fs::metadata(target).is_ok_and(|current| identity(&current) == identity(ours))
    {
        let _ = fs::remove_file(target);
    }
}
