//! Objects and locks.
//!
//! A call that returns `Ok` has made its change durable. One that fails has made none on disk, and all or
//! none in S3. No error names a path outside the git directory, so any of them may be shown to a client.

mod checked;
pub mod disk;
mod entry;
mod error;
mod lock_path;
mod locks;
mod operation;
mod place;
#[cfg(feature = "s3")]
mod s3;
pub mod shard;
mod upkeep;

use std::io::Read;
use std::time::Duration;

use crate::object::{Object, Oid};

pub use entry::{Area, Content, Entry, Reader, explain_short_read};
pub use error::{Error, Result};
pub use lock_path::LockPath;
pub use locks::{Lock, LockId, Page, Query};
pub use operation::{Held, Intent, Operation};
pub use place::{Migrated, Place, migrate};

/// The version of the layout, which every store records.
const FORMAT: u64 = 1;

pub struct Store {
    backend: Box<dyn Backend>,
    ignore_case: bool,
}

/// A place that keeps one repository's data.
trait Backend: Send + Sync {
    fn stat(&self, oids: &[Oid]) -> Result<Vec<Option<Entry>>>;
    fn claim(&self, objects: &[Object]) -> Result<Vec<bool>>;
    fn check_room(&self, bytes: u64) -> Result<()>;
    fn put(&self, object: Object, body: &mut dyn Read) -> Result<()>;
    fn get(&self, oid: Oid, offset: u64) -> Result<Option<Content>>;

    fn signed_url(&self, _: Oid, _lifetime: Duration) -> Result<Option<String>> {
        Ok(None)
    }

    fn check_locking(&self) -> Result<()> {
        Ok(())
    }

    /// Hands each shard that has a file to `visit`, in order, for as long as it says to go on.
    fn read_shards(&self, shards: &shard::Selection, visit: &mut dyn FnMut(Vec<Lock>) -> bool) -> Result<()>;

    /// Changes one shard with no other writer in between. `change` says whether it changed anything,
    /// and may be called again, even on its own outcome.
    fn update_shard(&self, shard: u8, change: &mut dyn FnMut(&mut Vec<Lock>) -> bool) -> Result<()>;

    fn operation(&self) -> Result<Option<Operation>>;
    fn begin(&self, operation: &Operation) -> Result<Box<dyn Held + '_>>;
    fn force_off(&self, operation: &Operation) -> Result<()>;

    fn entries(&self, area: Area) -> Result<Vec<Entry>>;
    fn shift(&self, entries: &[Entry], from: Area, to: Area) -> Result<()>;
    fn delete(&self, entries: &[Entry], area: Area) -> Result<()>;
    fn free_space(&self) -> Result<Option<u64>>;
}

impl Store {
    /// The size and age of each object that is stored.
    pub fn stat(&self, oids: &[Oid]) -> Result<Vec<Option<Entry>>> {
        self.backend.stat(oids)
    }

    /// Says which objects are stored with the right size. A push now relies on those, so they count as new.
    pub fn claim(&self, objects: &[Object]) -> Result<Vec<bool>> {
        self.backend.claim(objects)
    }

    pub fn check_room(&self, bytes: u64) -> Result<()> {
        self.backend.check_room(bytes)
    }

    /// Stores `body` if it is exactly `object`, in place of whatever had that name.
    pub fn put(&self, object: Object, body: &mut dyn Read) -> Result<()> {
        self.backend.put(object, body)
    }

    /// Opens an object for reading from `offset`.
    pub fn get(&self, oid: Oid, offset: u64) -> Result<Option<Content>> {
        self.backend.get(oid, offset)
    }

    /// An address from which a client can download the object without us, if this kind of store has one.
    pub fn signed_url(&self, oid: Oid, lifetime: Duration) -> Result<Option<String>> {
        self.backend.signed_url(oid, lifetime)
    }

    /// Makes sure that writers of locks can keep each other out.
    pub fn check_locking(&self) -> Result<()> {
        self.backend.check_locking()
    }
}

fn check_format(found: u64) -> Result<()> {
    if found > FORMAT {
        let newer = format!("this store has format {found}, newer than format {FORMAT} that this program knows");
        return Err(Error::Fault(format!("{newer}; upgrade git-lfs-host on the server")));
    }
    Ok(())
}
