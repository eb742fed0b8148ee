//! Objects on disk, as plain files where git-lfs itself keeps them.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::ErrorKind::{AlreadyExists, NotFound, PermissionDenied, Unsupported};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::Ordering;

use jiff::Timestamp;

use super::files::parent;
use super::flock::Flock;
use super::operation::{self, GATE};
use super::{Disk, OBJECTS, legacy, locks};
use crate::object::{Object, Oid};
use crate::store::checked;
use crate::store::entry::{Area, Content, Entry, Reader};
use crate::store::error::{Error, Result};
use crate::sys;

/// How often a long upload starts write-back and looks at the free space.
const STRIDE: u64 = 8 << 20;

/// How far behind a long upload its pages are given back, which leaves the disk time to take them. The upload then
/// goes through the same memory again and again: faster than through fresh memory, and it evicts nobody's cache.
const CACHED: u64 = 2 * STRIDE;

/// By this age the kernel has written a name to the disk by itself.
const SETTLED_SECONDS: i64 = 120;

pub fn path(oid: Oid) -> String {
    format!("{OBJECTS}/{}", oid.fan_out())
}

pub fn stat(disk: &Disk, oid: Oid) -> Result<Option<Entry>> {
    Ok(size_and_time(disk, &path(oid))?.map(|(size, modified)| Entry { oid, size, modified }))
}

pub fn size_and_time(disk: &Disk, file: &str) -> Result<Option<(u64, Timestamp)>> {
    let metadata = disk.if_there(file, fs::metadata(disk.repo.dir.join(file)))?.filter(fs::Metadata::is_file);
    Ok(metadata
        .map(|file| (file.len(), Timestamp::new(file.mtime(), file.mtime_nsec() as i32).unwrap_or(Timestamp::MAX))))
}

pub fn get(disk: &Disk, oid: Oid, offset: u64) -> Result<Option<Content>> {
    let name = path(oid);
    let opened = File::open(disk.repo.dir.join(&name)).and_then(|mut file| {
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(NotFound.into());
        } else if offset > 0 {
            file.seek(SeekFrom::Start(offset))?;
        }
        Ok(Content { size: metadata.len(), reader: Reader::File(file) })
    });
    disk.if_there(&name, opened)
}

pub fn claim(disk: &Disk, objects: &[Object]) -> Result<Vec<bool>> {
    let _gate = operation::pass(disk)?;
    let files = disk.files()?;
    let now = Timestamp::now().as_second();
    let mut unsettled = BTreeSet::new();
    let mut present = Vec::with_capacity(objects.len());
    for object in objects {
        let entry = stat(disk, object.oid)?.filter(|entry| entry.size == object.size);
        present.push(entry.is_some());
        let Some(entry) = entry else { continue };
        let file = path(object.oid);
        if sys::touch(&disk.repo.dir.join(&file)).is_err() {
            // Another account's file may not be ours to touch.
            let mark = format!("lfs/{}", Area::Claims.path(&entry));
            files.settle(files.make_folder(parent(&mark))?)?;
            files.publish(&mark, b"")?;
        }
        // Its writer may have been killed between the rename and the sync.
        if now - entry.modified.as_second() < SETTLED_SECONDS {
            unsettled.insert(parent(&file).to_owned());
        }
    }
    unsettled.iter().try_for_each(|folder| files.sync_folder(folder))?;
    Ok(present)
}

pub fn free_space(disk: &Disk) -> Result<u64> {
    // `lfs` may be a link to another disk, or not be there yet.
    let free = fs2::available_space(disk.repo.dir.join("lfs")).or_else(|_| fs2::available_space(&disk.repo.dir));
    free.map_err(|error| Error::io("find its free space", &error))
}

pub fn check_room(disk: &Disk, bytes: u64) -> Result<()> {
    let spare = free_space(disk)?.saturating_sub(disk.storage.min_free);
    if bytes > spare {
        let cause = format!("the server has no room for {bytes} more bytes, only for {spare} above storage.minFree");
        return Err(Error::Full(format!("{cause}; ask its administrator to make room")));
    }
    Ok(())
}

/// Writes aside, checks, syncs, renames and syncs again.
pub fn put(disk: &Disk, object: Object, body: &mut dyn Read) -> Result<()> {
    // An early refusal spares an HTTP client from sending the bytes. Later uploads are over SSH, which sends them anyway.
    if !disk.has_uploaded.load(Ordering::Relaxed) {
        // Only for a moment: an operation must not have to wait for a slow client.
        let _gate = operation::pass(disk)?;
        if legacy::exist(disk) {
            // An upload needs no lock, so it goes on if this fails; the next lock request tells why.
            drop(locks::take_over(disk));
        }
        disk.has_uploaded.store(true, Ordering::Relaxed);
    }
    check_room(disk, object.size)?;
    let files = disk.files()?;
    let name = path(object.oid);
    let failed = |error: io::Error| Error::io(&format!("write {name}"), &error);
    let aside = files.aside()?;
    receive(disk, object, body, aside.as_file(), &failed)?;
    let leaf = parent(&name);
    // The folder is made before the file is synced, so that a journal can commit both at once.
    let unsynced = files.make_folder(leaf)?;
    files.sync(aside.as_file()).map_err(failed)?;
    files.settle(unsynced)?;

    let gate = operation::pass(disk)?;
    let target = disk.repo.dir.join(&name);
    let ours = aside.as_file().metadata().map_err(failed)?;
    // Whether the name is new is learnt in the same step, or `withdraw` could take what another writer was promised.
    let (named, is_new) = match aside.persist_noclobber(&target) {
        // The last two come from file systems that can only rename over a name.
        Err(refused) if matches!(refused.error.kind(), AlreadyExists | PermissionDenied | Unsupported) => {
            (refused.file.persist(&target), false)
        }
        named => (named, true),
    };
    let _file = named.map_err(|error| failed(error.error))?;
    let synced = files.sync_folder(leaf);
    drop(gate);
    if synced.is_err() && is_new {
        withdraw(disk, &name, &ours);
    }
    synced
}

/// Writes and checks the bytes, and has the disk start on them, so that their sync has little left to wait for.
fn receive(
    disk: &Disk,
    object: Object,
    body: &mut dyn Read,
    file: &File,
    failed: &dyn Fn(io::Error) -> Error,
) -> Result<()> {
    let (mut written, mut flushed) = (0, 0);
    checked::copy(object, body, &mut |block| {
        file.write_all_at(block, written).map_err(failed)?;
        written += block.len() as u64;
        if written - flushed < STRIDE && written < object.size {
            return Ok(());
        }
        if disk.storage.fsync {
            sys::start_writeback(file, flushed..written);
            sys::uncache(file, flushed.saturating_sub(CACHED)..written.saturating_sub(CACHED));
        }
        flushed = written;
        if written < object.size { check_room(disk, object.size - written) } else { Ok(()) }
    })
}

/// Takes back an object whose name did not reach the disk, unless another writer has replaced or claimed it.
fn withdraw(disk: &Disk, name: &str, ours: &fs::Metadata) {
    let target = disk.repo.dir.join(name);
    let identity = |file: &fs::Metadata| (file.ino(), file.modified().ok());
    if let Ok(_gate) = disk.files().and_then(|files| Flock::exclusive(files, GATE))
        && fs::metadata(&target).is_ok_and(|now| identity(&now) == identity(ours))
    {
        let _ = fs::remove_file(target);
    }
}
