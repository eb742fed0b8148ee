//! Uploads: what a batch can refuse in advance, and what comes before and after a put.

use std::collections::HashMap;
use std::io::Read;

use serde_json::json;

use super::action::Action;
use super::error::{Error, Result};
use super::session::Session;
use crate::object::{Object, Oid};
use crate::protocol::Status;
use crate::purged::{Purge, Records};
use crate::store::{Resume, Store};

impl Session {
    pub(super) fn upload_batch(&self, on_ref: Option<&str>, objects: &[Object]) -> Result<Vec<Result<Action>>> {
        self.may_write_ref(on_ref)?;
        let store = self.store()?;
        let claimed = store.objects().claim(objects)?;
        let purged = if claimed.contains(&false) { store.purges().all()? } else { Records::new() };
        let partial_uploads = store.objects().partial_uploads(self.user())?;
        let (mut answers, mut missing_bytes) = (Vec::with_capacity(objects.len()), HashMap::new());
        for (&object, is_stored) in objects.iter().zip(claimed) {
            answers.push(if is_stored {
                Ok(Action::Nothing)
            } else if let Some(record) = purged.get(&object.oid) {
                Err(self.refusal("batch", refuse_purged(record)))
            } else if let Err(error) = self.check_size(object) {
                Err(self.refusal("batch", error))
            } else {
                let offset = offset_in(&partial_uploads, object);
                missing_bytes.insert(object, object.size - offset.unwrap_or(0));
                Ok(Action::Upload { offset })
            });
        }
        if let Some(limit) = self.quota().filter(|_| !missing_bytes.is_empty()) {
            store.quota().check_batch(limit, self.user(), &Vec::from_iter(missing_bytes.keys().copied()))?;
        }
        store.objects().check_room(missing_bytes.into_values().fold(0, u64::saturating_add))?;
        Ok(answers)
    }

    /// Where the user's upload of the object goes on.
    pub fn resume_offset(&self, object: Object) -> Result<u64> {
        Ok(offset_in(&self.store()?.objects().partial_uploads(self.user())?, object).unwrap_or(0))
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
            // In S3 this is a request, so it is made only where the answer matters.
            let was_stored = (self.quota().is_some() || self.keeps_receipts()) && store.has(object)?;
            self.within_quota(store, object, was_stored, || unless_purged(store, object.oid, put))?;
            self.check_not_moved()?;
            self.forget_expiry(store, object.oid);
            self.note_upload(store, object.oid, was_stored);
            Ok(())
        })
    }

    /// An object that `was_stored` needs no more room.
    fn within_quota(
        &self,
        store: &Store,
        object: Object,
        was_stored: bool,
        put: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        match self.quota() {
            Some(_) if was_stored => put().inspect_err(|_| store.quota().discard_partial(self.user(), object)),
            Some(limit) => store.quota().upload(limit, self.user(), object, put),
            None => {
                self.has_stopped_counting.call_once(|| drop(store.quota().invalidate()));
                put()
            }
        }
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

/// An offset is always before the object's end, because a client would take the end for a stored object.
fn offset_in(partial_uploads: &HashMap<Oid, u64>, object: Object) -> Option<u64> {
    partial_uploads.get(&object.oid).map(|&length| length.min(object.size.saturating_sub(1)))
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
