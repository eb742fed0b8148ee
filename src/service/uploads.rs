//! Uploads: what a batch can refuse in advance, and what comes before and after a put.

use std::collections::{HashMap, HashSet};
use std::io::Read;

use serde_json::json;

use super::action::Action;
use super::error::{Error, Result};
use super::session::Session;
use crate::object::{Object, Oid};
use crate::protocol::Status;
use crate::purged::{Purge, Records};
use crate::store::{Receipt, Resume, Store};

impl Session {
    pub(super) fn upload_batch(&self, on_ref: Option<&str>, objects: &[Object]) -> Result<Vec<Result<Action>>> {
        self.may_write_ref(on_ref)?;
        let store = self.store()?.objects();
        let mut answers = Vec::with_capacity(objects.len());
        let mut to_upload = HashSet::new();
        let claimed = store.claim(objects)?;
        let purged = if claimed.contains(&false) { self.store()?.purges().all()? } else { Records::new() };
        for (&object, is_stored) in objects.iter().zip(claimed) {
            answers.push(if is_stored {
                Ok(Action::Nothing)
            } else if let Some(record) = purged.get(&object.oid) {
                Err(self.refusal("batch", refuse_purged(record)))
            } else if let Err(error) = self.check_size(object) {
                Err(self.refusal("batch", error))
            } else {
                to_upload.insert(object);
                Ok(Action::Upload)
            });
        }
        if let Some(limit) = self.quota().filter(|_| !to_upload.is_empty()) {
            self.store()?.quota().check_batch(limit, self.user(), &Vec::from_iter(to_upload.iter().copied()))?;
        }
        self.check_room(&to_upload)?;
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
            let put = |store: &Store| unless_purged(store, object.oid, put);
            let quota = self.quota();
            let needs_to_know = quota.is_some() || self.keeps_receipts();
            let was_stored =
                needs_to_know && store.objects().stat(&[object.oid])?[0].is_some_and(|entry| entry.size == object.size);
            match quota {
                Some(_) if was_stored => {
                    put(store).inspect_err(|_| store.quota().discard_partial(self.user(), object))?
                }
                Some(limit) => store.quota().upload(limit, self.user(), object, || put(store))?,
                None => {
                    self.has_stopped_counting.call_once(|| drop(store.quota().invalidate()));
                    put(store)?;
                }
            }
            self.check_not_moved()?;
            self.forget_expiry(store, object.oid);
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

    fn quota(&self) -> Option<u64> {
        self.config.space.quota_for(self.repo.name.as_str())
    }

    /// A record that stays does no harm while its object is stored.
    fn forget_expiry(&self, store: &Store, oid: Oid) {
        let has_retention = !self.config.space.retention_for(self.repo.name.as_str()).is_empty();
        if has_retention && store.expiries().find(oid).is_ok_and(|record| record.is_some()) {
            let _ = store.expiries().forget([oid]);
        }
    }
}

/// The look after the put is for a purge during it. In S3, even a put that fails may have stored its object.
fn unless_purged(store: &Store, oid: Oid, put: impl FnOnce(&Store) -> Result<()>) -> Result<()> {
    // The first look costs no request, but it can be from before an undo.
    if store.purges().find(oid)?.is_some()
        && let Some(record) = store.purges().all()?.remove(&oid)
    {
        return Err(refuse_purged(&record));
    }
    let outcome = put(store);
    match store.destroy_if_purged(|new| *new == oid).map(|mut records| records.remove(&oid)) {
        Ok(Some(record)) => Err(refuse_purged(&record)),
        look => outcome.and(look.map(drop).map_err(Error::from)),
    }
}

fn refuse_purged(record: &Purge) -> Error {
    let advice = "take it out of your unpushed commits, or ask the administrator for 'git-lfs-host purge --undo'";
    Error::new(Status::GONE, format!("object {} was {}; {advice}", record.oid, record.describe()))
}
