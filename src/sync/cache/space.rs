//! Keeping the cache within its size, without a lock and without listing it for each command.
//!
//! The names of a few empty files add up to an estimate that errs upwards. `BYTES.listed.RANDOM` says what a listing has
//! found, and `BYTES.added.RANDOM` what a command has added since. The cache is listed only when that exceeds the limit.

use std::collections::{HashMap, HashSet};
use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::directory::{Directory, INCOMING, LATEST, OBJECTS, SIZES, USED};
use crate::object::{Object, Oid};
use crate::sync::links::is_linked;
use crate::text::{decimal, random_hex};

const LISTED: &str = "listed";
const ADDED: &str = "added";

/// More notes than this are merged into one.
const MAX_NOTES: usize = 32;

/// A cache with more objects than this is trimmed to nine tenths of its limit, so that it is seldom listed.
const FEW_OBJECTS: usize = 1000;

/// A copy that has not grown for so long was killed.
const ABANDONED_AFTER: Duration = Duration::from_secs(600);

/// One object in the cache.
pub struct Entry {
    path: PathBuf,
    pub size: u64,
    used_at: SystemTime,
    is_linked: bool,
}

impl Entry {
    fn remove(&self) -> io::Result<()> {
        remove(&self.path).and_then(|()| remove(&self.path.with_extension(USED)))
    }
}

struct Note {
    path: PathBuf,
    bytes: u64,
    is_listing: bool,
}

/// Runs `add`, which adds at most so many bytes.
pub fn count<T>(directory: &Directory, bytes: u64, add: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let note = write_note(directory, bytes, ADDED)?;
    let outcome = add();
    // A listing has taken the note meanwhile, and may have missed the objects.
    if !note.exists() {
        write_note(directory, bytes, ADDED)?;
    }
    outcome
}

fn write_note(directory: &Directory, bytes: u64, kind: &str) -> io::Result<PathBuf> {
    let path = directory.path(SIZES).join(format!("{bytes}.{kind}.{}", random_hex::<8>()));
    directory.publish_empty(&path).map(|()| path)
}

fn notes(directory: &Directory) -> io::Result<Vec<Note>> {
    let parse = |(path, _): (PathBuf, Metadata)| {
        let mut words = path.file_name()?.to_str()?.split('.');
        let (bytes, is_listing) = (decimal(words.next()?)?, words.next()? == LISTED);
        Some(Note { path, bytes, is_listing })
    };
    Ok(Directory::list(&directory.path(SIZES))?.into_iter().filter_map(parse).collect())
}

/// Removes the least recently used objects, if the cache may be over its limit.
pub fn keep_within(directory: &Directory) -> io::Result<()> {
    let (listings, additions): (Vec<Note>, Vec<Note>) = notes(directory)?.into_iter().partition(|note| note.is_listing);
    let added = additions.iter().map(|note| note.bytes).fold(0, u64::saturating_add);
    // Two listings at once leave two notes.
    let estimate = listings.iter().map(|note| note.bytes.saturating_add(added)).max();
    if estimate.map_or(added > 0, |bytes| bytes > directory.limit) {
        return trim(directory, directory.limit, ABANDONED_AFTER);
    }
    if additions.len() > MAX_NOTES {
        write_note(directory, added, ADDED)?;
        additions.iter().try_for_each(|note| remove(&note.path))?;
    }
    remove_abandoned(directory, ABANDONED_AFTER)
}

/// For a disk that is full before the limit is reached. What the cache could not hold even if it were empty costs it nothing.
pub fn make_room(directory: &Directory, bytes: u64) -> io::Result<()> {
    let total: u64 = entries(directory)?.iter().map(|entry| entry.size).sum();
    total.checked_sub(bytes).map_or(Ok(()), |limit| trim(directory, limit, ABANDONED_AFTER))
}

/// Frees about so many bytes of the disk, and returns whether it has removed anything. The notes only err further upwards.
pub fn give_back(directory: &Directory, mut bytes: u64, wanted: &HashSet<PathBuf>) -> io::Result<bool> {
    let mut entries = entries(directory)?;
    entries.retain(|entry| !entry.is_linked && !wanted.contains(&entry.path));
    entries.sort_by_key(|entry| entry.used_at);
    for entry in &entries {
        if bytes == 0 {
            break;
        }
        entry.remove()?;
        bytes = bytes.saturating_sub(entry.size);
    }
    Ok(!entries.is_empty())
}

pub fn clear(directory: &Directory) -> io::Result<()> {
    if directory.path(OBJECTS).exists() { trim(directory, 0, Duration::ZERO) } else { Ok(()) }
}

fn trim(directory: &Directory, limit: u64, abandoned_after: Duration) -> io::Result<()> {
    // The notes go first, so that a command that adds during the listing notices. If we are killed, the lack of a listing's
    // note makes the next one that adds list again.
    notes(directory)?.iter().try_for_each(|note| remove(&note.path))?;
    let mut entries = entries(directory)?;
    let mut total: u64 = entries.iter().map(|entry| entry.size).sum();
    let goal = if entries.len() > FEW_OBJECTS { limit - limit / 10 } else { limit };
    entries.sort_by_key(|entry| entry.used_at);
    let mut failure = None;
    for entry in &entries {
        if total <= goal && limit > 0 {
            break;
        }
        match entry.remove() {
            Ok(()) => total -= entry.size,
            Err(error) => failure = Some(error),
        }
    }
    for (path, _) in Directory::list(&directory.path(LATEST))? {
        if !read_latest(&path).is_some_and(|object| directory.object(object.oid).exists()) {
            let _ = remove(&path);
        }
    }
    remove_abandoned(directory, abandoned_after)?;
    write_note(directory, total, LISTED)?;
    failure.map_or(Ok(()), Err)
}

fn remove_abandoned(directory: &Directory, after: Duration) -> io::Result<()> {
    let is_abandoned = |file: &Metadata| modified(file).elapsed().unwrap_or_default() >= after;
    let files = Directory::list(&directory.path(INCOMING))?;
    files.iter().filter(|(_, file)| is_abandoned(file)).try_for_each(|(path, _)| remove(path))
}

/// All objects, in any order.
pub fn entries(directory: &Directory) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for (shard, _) in Directory::list(&directory.path(OBJECTS))?.into_iter().filter(|(_, shard)| shard.is_dir()) {
        let files: HashMap<PathBuf, Metadata> = Directory::list(&shard)?.into_iter().collect();
        let is_object = |path: &Path| path.file_name().is_some_and(|name| Oid::parse(&name.to_string_lossy()).is_ok());
        for (path, file) in files.iter().filter(|(path, file)| is_object(path) && !file.is_dir()) {
            let used_at = modified(file).max(modified(files.get(&path.with_extension(USED)).unwrap_or(file)));
            entries.push(Entry { path: path.clone(), size: file.len(), used_at, is_linked: is_linked(file) });
        }
    }
    Ok(entries)
}

/// Reads a file in `LATEST`, which has `OID SIZE`.
pub fn read_latest(path: &Path) -> Option<Object> {
    fs::symlink_metadata(path).ok().filter(|file| file.is_file() && file.len() < 100)?;
    let text = fs::read_to_string(path).ok()?;
    let (oid, size) = text.split_once(' ')?;
    Some(Object { oid: Oid::parse(oid).ok()?, size: decimal(size)? })
}

fn modified(file: &Metadata) -> SystemTime {
    file.modified().unwrap_or(SystemTime::UNIX_EPOCH)
}

/// Another command may have been first.
fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
