//! Requests about objects.

use std::collections::{HashMap, HashSet};
use std::io::Read;

use serde_json::json;

use super::error::{Error, Result};
use super::session::Session;
use crate::object::{Direction, Object, Oid};
use crate::protocol::{Base, Status};
use crate::store::{Content, Entry, Receipt, Resume, Store};
use crate::text::{decimal, quoted};

/// git-lfs sends 100 at a time unless it is told otherwise.
pub const MAX_BATCH: usize = 10_000;

/// What the client is to do about one object of a batch.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Upload,
    Download,
    /// The server has it already.
    Nothing,
}

pub fn too_many_objects() -> Error {
    Error::too_large(format!("a batch may hold {MAX_BATCH} objects; lower lfs.transfer.batchSize"))
}

pub fn check_hash_algorithm(name: Option<&str>) -> Result<()> {
    match name {
        None | Some("sha256") => Ok(()),
        Some(name) => Err(Error::new(
            Status::Conflict,
            format!("bad hash algorithm {}: this server has only sha256", quoted(name)),
        )),
    }
}

pub fn parse_size(text: &str) -> std::result::Result<u64, String> {
    // Clients hold a size in a signed 64-bit number.
    let size = decimal(text).filter(|&size| i64::try_from(size).is_ok());
    size.ok_or_else(|| format!("bad size {}: expected a whole number of bytes", quoted(text)))
}

pub fn parse_object(oid: &str, size: &str) -> std::result::Result<Object, String> {
    Ok(Object { oid: Oid::parse(oid)?, size: parse_size(size)? })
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
            check_stored(object.oid, Some(object.size), entry.map(|entry| entry.size))?;
            Ok(Action::Download)
        };
        Ok(objects.iter().zip(self.store()?.objects().stat(&oids)?).map(answer).collect())
    }

    fn upload_batch(&self, on_ref: Option<&str>, objects: &[Object]) -> Result<Vec<Result<Action>>> {
        self.may_write_ref(on_ref)?;
        let store = self.store()?.objects();
        let mut answers = Vec::with_capacity(objects.len());
        let mut to_upload = HashSet::new();
        for (&object, is_stored) in objects.iter().zip(store.claim(objects)?) {
            answers.push(if is_stored {
                Ok(Action::Nothing)
            } else if let Err(error) = self.check_size(object) {
                Err(self.refusal("batch", error))
            } else {
                to_upload.insert(object);
                Ok(Action::Upload)
            });
        }
        self.check_room(&to_upload)?;
        if self.keeps_receipts() {
            // Whoever offers an object has it, or at least has a commit that points to it.
            let stored = objects.iter().zip(&answers).filter(|(_, answer)| matches!(answer, Ok(Action::Nothing)));
            let oids: Vec<Oid> = stored.map(|(object, _)| object.oid).collect();
            self.store()?.receipts().record(self.user(), Receipt::Had, &oids);
        }
        Ok(answers)
    }

    fn check_room(&self, objects: &HashSet<Object>) -> Result<()> {
        let resumable = self.resume_offsets(objects.iter().copied())?;
        let missing_bytes = |object: &Object| object.size - resumable.get(object).unwrap_or(&0);
        Ok(self.store()?.objects().check_room(objects.iter().map(missing_bytes).fold(0, u64::saturating_add))?)
    }

    /// Where the user can resume those of the objects that they have a partial upload of. An offset is always before
    /// the object's end, because a client would take the end for a stored object.
    pub fn resume_offsets(&self, objects: impl Iterator<Item = Object>) -> Result<HashMap<Object, u64>> {
        let lengths = self.store()?.objects().partial_uploads(self.user())?;
        let offset = |object: Object| Some((object, *lengths.get(&object.oid)?.min(&object.size.saturating_sub(1))));
        Ok(objects.filter_map(offset).collect())
    }

    fn check_size(&self, Object { oid, size }: Object) -> Result<()> {
        match self.config.storage.max_object_size {
            Some(limit) if size > limit => Err(Error::too_large(format!(
                "object {oid} has {size} bytes, and this server's storage.maxObjectSize is {limit}"
            ))),
            _ => Ok(()),
        }
    }

    /// A put names no ref and need not follow a batch, so any writer may send one.
    pub fn put(&self, object: Object, body: &mut dyn Read) -> Result<()> {
        self.upload(object, |store| Ok(store.objects().put(object, body)?))
    }

    /// Like `put`, but `body` starts at `offset`, and what arrives is kept if it breaks off.
    pub fn put_resumable(&self, object: Object, offset: u64, body: &mut dyn Read) -> Result<()> {
        self.upload(object, |store| {
            if offset > object.size {
                return Err(Error::bad_request(format!("bad offset {offset}: the object has {} bytes", object.size)));
            }
            Ok(store.objects().put_resumable(object, Resume { user: self.user(), offset }, body)?)
        })
    }

    /// What comes before and after every kind of put.
    fn upload(&self, object: Object, put: impl FnOnce(&Store) -> Result<()>) -> Result<()> {
        self.audited("upload", json!(object), |_| {
            self.may_write()?;
            self.check_size(object)?;
            let store = self.store()?;
            let was_stored = self.keeps_receipts() && store.objects().stat(&[object.oid])?[0].is_some();
            put(store)?;
            self.check_not_moved()?;
            if !self.keeps_receipts() {
                return Ok(());
            }
            if was_stored {
                store.receipts().record(self.user(), Receipt::Uploaded, &[object.oid]);
            } else {
                store.receipts().record_first_upload(self.user(), object.oid);
            }
            Ok(())
        })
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
        check_stored(oid, expected, self.store()?.objects().stat(&[oid])?[0].map(|entry| entry.size))
    }

    pub fn get(&self, oid: Oid, expected: Option<u64>, offset: u64) -> Result<Content> {
        let content = self.store()?.objects().get(oid, offset)?.ok_or_else(|| missing(oid))?;
        check_stored(oid, expected, Some(content.size)).map(|_| content)
    }
}

/// Not `git lfs push --all`, which git-lfs cannot do over SSH for more than one ref.
fn push_again(oid: Oid) -> String {
    format!("whoever has it can run 'git lfs push --object-id REMOTE {oid}'")
}

fn missing(oid: Oid) -> Error {
    Error::not_found(format!("object {oid} is not on the server; {}", push_again(oid)))
}

fn check_stored(oid: Oid, expected: Option<u64>, stored: Option<u64>) -> Result<u64> {
    match (stored, expected) {
        (None, _) => Err(missing(oid)),
        (Some(stored), Some(expected)) if stored != expected => Err(Error::invalid(format!(
            "object {oid} has size {stored} on the server, not {expected}; {}",
            push_again(oid)
        ))),
        (Some(stored), _) => Ok(stored),
    }
}
