//! What a back end must provide, one trait for each role, and the rules that both back ends share.

use std::collections::HashMap;
use std::io::Read;
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::entry::{Area, Content, Entry};
use super::error::{Error, Result};
use super::lock::Lock;
use super::operation::Operation;
use super::shard;
use crate::object::{Object, Oid};

/// The version of the layout, which every store records.
pub const FORMAT: u64 = 1;

/// How long a writer waits for the operation lock to be released.
const OPERATION_TIMEOUT: Duration = Duration::from_secs(5);

/// The kinds of back end.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Location {
    S3,
    Disk,
}

/// A place that keeps one repository's data.
pub trait Backend: Objects + LockFiles + RecordFiles + OperationLock + Upkeep + Send + Sync {}

impl<T: Objects + LockFiles + RecordFiles + OperationLock + Upkeep + Send + Sync> Backend for T {}

/// Where an upload continues.
#[derive(Clone, Copy)]
pub struct Resume<'a> {
    /// A partial upload belongs to the user who began it.
    pub user: &'a str,
    pub offset: u64,
}

pub trait Objects {
    /// The size and age of each object, or `None` where it is not stored.
    fn stat(&self, oids: &[Oid]) -> Result<Vec<Option<Entry>>>;

    /// Says which objects are stored with the right size, and *claims* those: a push now relies on them without
    /// uploading them, so gc must treat them as if they had just arrived.
    fn claim(&self, objects: &[Object]) -> Result<Vec<bool>>;

    /// Fails if there is no room for this many more bytes.
    fn check_room(&self, bytes: u64) -> Result<()>;

    /// Stores `body` if it has exactly the size and hash of `object`, replacing whatever had that name.
    fn put(&self, object: Object, body: &mut dyn Read) -> Result<()>;

    /// Like `put`, but `body` starts at an offset into the user's partial upload. If it breaks off, what has arrived is
    /// kept as their partial upload.
    fn put_resumable(&self, object: Object, resume: Resume<'_>, body: &mut dyn Read) -> Result<()>;

    /// How many bytes of each object the user's partial uploads hold.
    fn partial_uploads(&self, user: &str) -> Result<HashMap<Oid, u64>>;

    /// Opens an object for reading from `offset`.
    fn get(&self, oid: Oid, offset: u64) -> Result<Option<Content>>;

    /// Like `get`, for a caller who will read no more than this range, which is not empty.
    fn get_range(&self, oid: Oid, range: Range<u64>) -> Result<Option<Content>> {
        self.get(oid, range.start)
    }

    /// An address from which a client can download the object directly, if this back end has such addresses.
    fn signed_url(&self, oid: Oid, lifetime: Duration) -> Result<Option<String>>;
}

/// The 256 files, or *shards*, that hold the file locks.
pub trait LockFiles {
    /// Hands the locks of each selected shard to `visit`, in order, for as long as it returns true.
    fn read_shards(&self, shards: &shard::Selection, visit: &mut dyn FnMut(Vec<Lock>) -> bool) -> Result<()>;

    /// Changes one shard with no other writer in between. `change` returns whether it changed anything. It may be
    /// called again, even on its own result.
    fn update_shard(&self, number: u8, change: &mut dyn FnMut(&mut Vec<Lock>) -> bool) -> Result<()>;

    /// Fails if this back end cannot keep two writers of a shard apart.
    fn check_mutual_exclusion(&self) -> Result<()>;
}

/// Maps a small file's content, if it exists, to its new content, if it is to change. It may be called again.
pub type Change<'a> = &'a mut dyn FnMut(Option<&[u8]>) -> Result<Option<Vec<u8>>>;

/// The files that record which objects have expired or were purged. Their paths are relative to the `lfs` directory.
pub trait RecordFiles {
    fn has_files_in(&self, directory: &str) -> Result<bool>;

    fn read_records(&self, path: &str) -> Result<Option<Vec<u8>>>;

    /// Changes a file with no other writer in between. This does not wait for the operation lock.
    fn update_records(&self, path: &str, change: Change<'_>) -> Result<()>;
}

/// The lock on the whole repository, which `operation.rs` describes.
pub trait OperationLock {
    /// The operation that holds the lock, if any does.
    fn holder(&self) -> Result<Option<Operation>>;

    /// Takes the lock, or fails with [`Error::Locked`].
    fn try_acquire(&self, operation: &Operation) -> Result<Box<dyn OperationGuard + '_>>;

    /// Takes the lock away from this operation, if it still holds it.
    fn force_release(&self, operation: &Operation) -> Result<()>;
}

/// Proof that this process holds the operation lock. Dropping it releases the lock.
pub trait OperationGuard {
    /// Does one part of the work while no writer is active. Fails if the lock was taken away, perhaps during the work.
    fn step(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<()>;
}

/// What gc, fsck and migration need: to see everything, and to move objects between areas.
pub trait Upkeep {
    /// All entries of an area, in any order.
    fn list(&self, area: Area) -> Result<Vec<Entry>>;

    /// Moves entries, which count as new in the area that they enter. Each is in at least one of the two areas at
    /// every moment, even across a crash.
    fn move_entries(&self, entries: &[Entry], from: Area, to: Area) -> Result<()>;

    fn delete(&self, entries: &[Entry], area: Area) -> Result<()>;

    /// The free bytes, or `None` if this back end has no such limit.
    fn free_space(&self) -> Result<Option<u64>>;
}

pub fn check_format(found: u64) -> Result<()> {
    if found > FORMAT {
        let newer = format!("this store has format {found}, newer than format {FORMAT} that this program knows");
        return Err(Error::Fault(format!("{newer}; upgrade git-lfs-host on the server")));
    }
    Ok(())
}

/// Repeats `attempt` for a few seconds, for as long as it fails because of the operation lock.
pub fn retry_while_locked<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(Error::Locked(_)) if start.elapsed() < OPERATION_TIMEOUT => {
                sleep(start.elapsed() / 8 + Duration::from_millis(5));
            }
            outcome => return outcome,
        }
    }
}
