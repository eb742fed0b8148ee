//! Partial uploads: the start of an object, kept so that its upload can be resumed. Both back ends keep them on the
//! host's disk.
//!
//! A partial upload is the file `USER-OID.RANDOM`, where `USER` is a hash of the user's name. It lies outside `objects`,
//! so it is never visible as an object. It is not synced: if a crash corrupts it, the check of the whole object fails.
//!
//! Each file has one writer at a time, who holds its flock. After a cut connection, the old process may hold that flock
//! for hours without noticing. So an upload that finds its file in use copies the part that it needs into a new one.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use jiff::Timestamp;
use tempfile::{NamedTempFile, TempPath};

use super::handle::Disk;
use super::layout::{PARTIAL_UPLOADS, UPLOADS, file_name_for};
use super::writer;
use crate::object::Oid;
use crate::store::backend::{Objects, Resume};
use crate::store::entry::Entry;
use crate::store::error::{Error, Result};
use crate::text::random_hex;

/// How long a partial upload is kept after its last byte.
const LIFETIME: Duration = Duration::from_hours(24);

pub struct Partial {
    path: String,
    /// The part of the name before the dot.
    pub stem: String,
    pub length: u64,
    modified: Timestamp,
    is_expired: bool,
}

fn user_prefix(user: &str) -> String {
    format!("{}-", file_name_for(user))
}

/// What the names of a user's partial uploads of an object begin with.
pub fn stem(user: &str, oid: Oid) -> String {
    format!("{}{oid}", user_prefix(user))
}

pub fn oid_in(stem: &str) -> Option<Oid> {
    Oid::parse(stem.split_once('-')?.1).ok()
}

/// The partial uploads that have not expired.
pub fn resumable(disk: &Disk) -> Result<impl Iterator<Item = Partial>> {
    Ok(list(disk)?.into_iter().filter(|partial| !partial.is_expired))
}

fn list(disk: &Disk) -> Result<Vec<Partial>> {
    let cutoff = Timestamp::now() - LIFETIME;
    let mut partials = Vec::new();
    for name in disk.names(PARTIAL_UPLOADS)? {
        let path = format!("{PARTIAL_UPLOADS}/{name}");
        if let Some((stem, _)) = name.split_once('.')
            && let Some((length, modified)) = disk.size_and_time(&path)?
        {
            partials.push(Partial { path, stem: stem.to_owned(), length, modified, is_expired: modified < cutoff });
        }
    }
    Ok(partials)
}

/// How many bytes of each object a user can resume from.
pub fn lengths(disk: &Disk, user: &str) -> Result<HashMap<Oid, u64>> {
    let prefix = user_prefix(user);
    let mut lengths = HashMap::new();
    for partial in resumable(disk)? {
        if let Some(Ok(oid)) = partial.stem.strip_prefix(&prefix).map(Oid::parse) {
            let longest = lengths.entry(oid).or_insert(0);
            *longest = partial.length.max(*longest);
        }
    }
    Ok(lengths)
}

/// Opens a file that holds exactly the first `resume.offset` bytes, with its flock. The file stays when it is dropped.
pub fn open(disk: &Disk, oid: Oid, resume: Resume<'_>) -> Result<NamedTempFile> {
    let failed = |error: io::Error| Error::io(&format!("write in {PARTIAL_UPLOADS}"), &error);
    let stem = stem(resume.user, oid);
    let longest = resumable(disk)?.filter(|partial| partial.stem == stem).max_by_key(|partial| partial.length);
    let available = longest.as_ref().map_or(0, |partial| partial.length);
    if resume.offset > available {
        return Err(Error::WrongOffset { requested: resume.offset, available });
    }

    if let Some(partial) = &longest
        && let Some(file) = lock_if_unused(disk, &partial.path)
    {
        file.set_len(resume.offset).map_err(failed)?;
        return persistent(disk, file, &partial.path).map_err(failed);
    }

    let writer = disk.writer()?;
    let mut temporary = writer.temporary_file()?;
    if let Some(partial) = longest.filter(|_| resume.offset > 0) {
        disk.check_room(resume.offset)?;
        let in_use = disk.if_exists(&partial.path, File::open(disk.absolute(&partial.path)))?;
        let copied = in_use.map_or(Ok(0), |file| io::copy(&mut file.take(resume.offset), temporary.as_file_mut()));
        let copied = copied.map_err(failed)?;
        if copied < resume.offset {
            return Err(Error::WrongOffset { requested: resume.offset, available: copied });
        }
        temporary.rewind().map_err(failed)?;
    }
    writer.create_directory(PARTIAL_UPLOADS)?;
    let path = format!("{PARTIAL_UPLOADS}/{stem}.{}", random_hex::<8>());
    let file = temporary.persist(disk.absolute(&path)).map_err(|refused| failed(refused.error))?;
    persistent(disk, file, &path).map_err(failed)
}

fn persistent(disk: &Disk, file: File, path: &str) -> io::Result<NamedTempFile> {
    let mut path = TempPath::try_from_path(disk.absolute(path))?;
    path.disable_cleanup(true);
    Ok(NamedTempFile::from_parts(file, path))
}

fn lock_if_unused(disk: &Disk, path: &str) -> Option<File> {
    let file = File::options().read(true).write(true).open(disk.absolute(path)).ok()?;
    file.try_lock().ok()?;
    // Its last writer may have made it an object since it was opened, by a rename or by a second link. Truncating it
    // would then destroy that object.
    let (opened, named) = (file.metadata().ok()?, fs::symlink_metadata(disk.absolute(path)).ok()?);
    (opened.ino() == named.ino() && opened.nlink() == 1).then_some(file)
}

/// Removes a user's partial uploads of an object, once it is stored or they have proved wrong.
pub fn discard(disk: &Disk, oid: Oid, user: &str) {
    let stem = stem(user, oid);
    remove_unused(disk, |partial| partial.stem == stem);
}

/// Every user's, with the bytes that each holds so far.
pub fn entries(disk: &Disk) -> Result<Vec<Entry>> {
    let entry = |Partial { stem, length, modified, .. }| Some(Entry { oid: oid_in(&stem)?, size: length, modified });
    Ok(list(disk)?.into_iter().filter_map(entry).collect())
}

/// Removes every user's partial uploads of an object. An upload that is using one fails at its end.
pub fn destroy(disk: &Disk, oid: Oid) -> Result<()> {
    let mut partials = list(disk)?.into_iter().filter(|partial| oid_in(&partial.stem) == Some(oid));
    partials.try_for_each(|partial| writer::remove(&disk.absolute(""), &partial.path))
}

pub fn remove_expired(disk: &Disk) {
    remove_unused(disk, |partial| partial.is_expired);
}

/// A file that cannot be removed now is tried again by a later call.
fn remove_unused(disk: &Disk, is_unwanted: impl Fn(&Partial) -> bool) {
    for partial in list(disk).into_iter().flatten().filter(is_unwanted) {
        if let Some(_flock) = lock_for_removal(disk, &partial.path) {
            let _ = fs::remove_file(disk.absolute(&partial.path));
        }
    }
}

fn lock_for_removal(disk: &Disk, path: &str) -> Option<File> {
    File::open(disk.absolute(path)).ok().filter(|file| file.try_lock().is_ok())
}

/// Returns the lengths of the abandoned files, and then those of the others. A file is abandoned if no upload is using
/// it, unless it is a partial upload that has not expired and has grown since `cutoff`.
pub fn sweep(disk: &Disk, cutoff: Timestamp, removes_abandoned: bool) -> Result<(Vec<u64>, Vec<u64>)> {
    let (mut abandoned, mut others) = (Vec::new(), Vec::new());
    for (directory, cutoff) in [(PARTIAL_UPLOADS, cutoff.max(Timestamp::now() - LIFETIME)), (UPLOADS, Timestamp::MAX)] {
        for name in disk.names(directory)? {
            let path = format!("{directory}/{name}");
            let Some((length, modified)) = disk.size_and_time(&path)? else { continue };
            let flock = if modified <= cutoff { lock_for_removal(disk, &path) } else { None };
            let is_gone = flock.is_some() && (!removes_abandoned || fs::remove_file(disk.absolute(&path)).is_ok());
            if is_gone { &mut abandoned } else { &mut others }.push(length);
        }
    }
    Ok((abandoned, others))
}

/// Ends an attempt: only an upload that may yet succeed keeps its partial file.
///
/// A fault may be a failed sync. The bytes may then be only in the cache, where they would pass the check of a resumed
/// upload, and the kernel would not report the failure to its sync again.
pub fn conclude(disk: &Disk, oid: Oid, user: &str, outcome: Result<()>) -> Result<()> {
    if matches!(outcome, Ok(()) | Err(Error::Mismatch(_) | Error::Full(_) | Error::Fault(_))) {
        discard(disk, oid, user);
    }
    outcome
}
