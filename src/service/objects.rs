//! Requests about objects. `uploads.rs` has those that add any.

use std::ops::Range;

use super::action::Action;
use super::error::{Error, Result};
use super::session::Session;
use super::unavailable::Unavailable;
use crate::object::{Direction, Object, Oid};
use crate::protocol::{Base, Status};
use crate::store::{Content, Entry};
use crate::text::quoted;

/// git-lfs sends 100 at a time unless it is told otherwise.
pub const MAX_BATCH: usize = 10_000;

pub fn too_many_objects() -> Error {
    Error::too_large(format!("a batch may hold {MAX_BATCH} objects; lower lfs.transfer.batchSize"))
}

pub fn check_hash_algorithm(name: Option<&str>) -> Result<()> {
    match name {
        None | Some("sha256") => Ok(()),
        Some(name) => Err(Error::new(
            Status::CONFLICT,
            format!("bad hash algorithm {}: this server has only sha256", quoted(name)),
        )),
    }
}

impl Session {
    /// The answer for each object, in order. Whatever can be known before the bytes flow is refused here,
    /// where clients show the message.
    pub fn batch(&self, direction: Direction, on_ref: Option<&str>, objects: &[Object]) -> Result<Vec<Result<Action>>> {
        match direction {
            Direction::Upload => self.upload_batch(on_ref, objects).map_err(|error| self.refusal("batch", error)),
            Direction::Download => self.download_batch(objects),
        }
    }

    fn download_batch(&self, objects: &[Object]) -> Result<Vec<Result<Action>>> {
        let oids: Vec<Oid> = objects.iter().map(|object| object.oid).collect();
        let answer = |(object, entry): (&Object, Option<Entry>)| {
            self.check_stored(object.oid, Some(object.size), entry.map(|entry| entry.size))?;
            Ok(Action::Download)
        };
        Ok(objects.iter().zip(self.store()?.objects().stat(&oids)?).map(answer).collect())
    }

    /// Opens an object of this repository as the base of a delta.
    pub fn open_base(&self, oid: Oid) -> Result<Box<dyn Base + '_>> {
        self.store()?.open_base(oid)?.ok_or_else(|| Error::not_found(format!("the base {oid} is not on the server")))
    }

    pub fn verify(&self, object: Object) -> Result<()> {
        self.check_writer().map_err(|error| self.refusal("verify", error))?;
        self.size(object.oid, Some(object.size)).map(drop)
    }

    /// The size of a stored object, which must be `expected` if that is given.
    pub fn size(&self, oid: Oid, expected: Option<u64>) -> Result<u64> {
        self.check_stored(oid, expected, self.store()?.objects().stat(&[oid])?[0].map(|entry| entry.size))
    }

    pub fn get(&self, oid: Oid, expected: Option<u64>, offset: u64) -> Result<Content> {
        let content = self.store()?.objects().get(oid, offset)?.ok_or_else(|| self.missing(oid))?;
        self.check_stored(oid, expected, Some(content.size)).map(|_| content)
    }

    /// The range must lie inside an object of this size.
    pub fn get_range(&self, oid: Oid, size: u64, range: Range<u64>) -> Result<Content> {
        let content = self.store()?.objects().get_range(oid, range)?.ok_or_else(|| self.missing(oid))?;
        self.check_stored(oid, Some(size), Some(content.size)).map(|_| content)
    }

    fn check_stored(&self, oid: Oid, expected: Option<u64>, stored: Option<u64>) -> Result<u64> {
        match (stored, expected) {
            (None, _) => Err(self.missing(oid)),
            (Some(stored), Some(expected)) if stored != expected => {
                Err(Unavailable::WrongSize { oid, stored, expected }.into())
            }
            (Some(stored), _) => Ok(stored),
        }
    }

    fn missing(&self, oid: Oid) -> Error {
        self.store().map_or(Unavailable::Missing(oid), |store| Unavailable::of_absent(store, oid)).into()
    }
}
