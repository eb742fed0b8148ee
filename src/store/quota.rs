//! Keeping a repository's objects and partial uploads within a quota, without listing the store for each upload.
//!
//! The *ledger* holds a count of the stored bytes. Under its flock, an upload *reserves* its whole size before it
//! begins, and moves that to the count when it ends. The count, the reservations and the other partial uploads together
//! never pass the quota, so concurrent writers on one host cannot overshoot.
//!
//! The count is only a cache, and is not synced. The store is listed again when the count is missing, corrupt or old,
//! and before an upload is refused. A small store is simply listed for each push. A killed upload leaves its reservation
//! behind, which errs on the safe side until the next listing drops it.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering;

use indicatif::HumanBytes;

use super::disk::ledger::{Count, Ledger, Reservation};
use super::disk::partial;
use super::entry::Area;
use super::error::{Error, Result};
use super::handle::Store;
use crate::object::Object;
use crate::sys;

/// S3 lists this many objects in one request.
const SMALL_STORE: u64 = 1000;

/// How old the count of a larger store may be, in seconds: on disk, in S3 where other hosts may write, and when it is
/// about to refuse an upload.
const MAX_AGE_ON_DISK: i64 = 24 * 3600;
const MAX_AGE_IN_S3: i64 = 3600;
const MAX_AGE_TO_REFUSE: i64 = 10;

/// A store's count of bytes, and the checks against a limit.
pub struct Quota<'a> {
    store: &'a Store,
}

impl Store {
    pub fn quota(&self) -> Quota<'_> {
        Quota { store: self }
    }
}

impl Quota<'_> {
    /// The bytes that count against a quota, by a listing. This writes nothing.
    pub fn measure(&self) -> Result<u64> {
        Ok(self.list(&[])?.bytes + self.partial_bytes()?)
    }

    /// Like `measure`, but quick for a large store.
    pub fn estimate(&self) -> Result<u64> {
        match Ledger::peek(self.store.disk()).filter(|count| count.objects > SMALL_STORE) {
            Some(count) => Ok(count.bytes + self.partial_bytes()?),
            None => self.measure(),
        }
    }

    fn partial_bytes(&self) -> Result<u64> {
        Ok(partial::resumable(self.store.disk())?.map(|partial| partial.length).sum())
    }

    /// For whatever adds or removes objects without keeping count.
    pub fn invalidate(&self) -> Result<()> {
        Ledger::invalidate(self.store.disk())
    }

    /// Corrects the count.
    pub fn recount(&self) -> Result<()> {
        self.recount_in(&Ledger::lock(self.store.disk())?).map(drop)
    }

    /// Fails if the user could not upload all these objects now. It reserves nothing.
    pub fn check_batch(&self, limit: u64, user: &str, objects: &[Object]) -> Result<()> {
        let ledger = Ledger::lock(self.store.disk())?;
        if ledger.count().is_some_and(|count| count.objects <= SMALL_STORE) && !self.has_listed() {
            self.recount_in(&ledger)?;
        }
        self.check(&ledger, limit, user, objects)
    }

    /// Runs `put` for an object that is not stored yet, if there is room for it.
    pub fn upload<T, E: From<Error>>(
        &self,
        limit: u64,
        user: &str,
        object: Object,
        put: impl FnOnce() -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let (reservation, _flock) = {
            let ledger = Ledger::lock(self.store.disk())?;
            self.check(&ledger, limit, user, &[object])?;
            ledger.reserve(user, object)?
        };
        // Another upload may have stored and counted it since the caller looked. In S3, that is not worth a request.
        if !self.store.is_in_s3() && self.store.has(object).unwrap_or(false) {
            let _ = self.invalidate();
        }
        let outcome = put();
        // If this fails, it is as if we had been killed.
        let _ = self.settle(user, &reservation, outcome.is_ok());
        outcome
    }

    /// Once an object is stored, no reservation covers a partial upload of it, so that must not stay.
    pub fn discard_partial(&self, user: &str, object: Object) {
        partial::discard(self.store.disk(), object.oid, user);
    }

    fn has_listed(&self) -> bool {
        self.store.has_listed_for_quota.load(Ordering::Relaxed)
    }

    fn settle(&self, user: &str, reservation: &Reservation, has_succeeded: bool) -> Result<()> {
        let object = reservation.object;
        // In S3, an upload that failed may have stored its object all the same.
        let is_stored = has_succeeded || self.store.has(object)?;
        if is_stored {
            self.discard_partial(user, object);
        }
        let ledger = Ledger::lock(self.store.disk())?;
        if is_stored && ledger.is_held(reservation) {
            if let Some(count) = ledger.count() {
                let bytes = count.bytes.saturating_add(object.size);
                ledger.set_count(Count { bytes, objects: count.objects + 1, ..count })?;
            }
            // Another upload of the same object must not count it again.
            for other in ledger.reservations()?.iter().filter(|other| other.object == object) {
                ledger.release(other);
            }
        }
        ledger.release(reservation);
        Ok(())
    }

    fn check(&self, ledger: &Ledger<'_>, limit: u64, user: &str, objects: &[Object]) -> Result<()> {
        let max_age = if self.store.is_in_s3() { MAX_AGE_IN_S3 } else { MAX_AGE_ON_DISK };
        let age = |count: &Count| (sys::now().as_second() - count.listed_at).abs();
        let count = match ledger.count() {
            Some(count) if age(&count) <= max_age => count,
            _ => self.recount_in(ledger)?,
        };
        let mut demand = self.demand(ledger, &count, user, objects)?;
        if demand.exceeds(limit) {
            let may_be_wrong = count.objects <= SMALL_STORE || age(&count) > MAX_AGE_TO_REFUSE;
            let was_killed = ledger.reservations()?.iter().any(|reservation| ledger.is_abandoned(reservation));
            if was_killed || may_be_wrong && !self.has_listed() {
                demand = self.demand(ledger, &self.recount_in(ledger)?, user, objects)?;
            }
        }
        if demand.exceeds(limit) { Err(demand.refusal(limit)) } else { Ok(()) }
    }

    fn demand(&self, ledger: &Ledger<'_>, count: &Count, user: &str, objects: &[Object]) -> Result<Demand> {
        // What one user has of one object counts once, as a partial upload or as a reservation, whichever is larger.
        let mut by_stem: HashMap<String, u64> = HashMap::new();
        for partial in partial::resumable(self.store.disk())? {
            *by_stem.entry(partial.stem).or_default() += partial.length;
        }
        let unfinished = by_stem.values().sum();
        let mut raise = |stem: String, size: u64| {
            let counted = by_stem.entry(stem).or_default();
            let more = size.saturating_sub(*counted);
            *counted += more;
            more
        };
        for Reservation { stem, object, .. } in ledger.reservations()? {
            raise(stem, object.size);
        }
        let increases = objects.iter().map(|object| raise(partial::stem(user, object.oid), object.size));
        let more = increases.fold(0, u64::saturating_add);
        let total = by_stem.into_values().fold(count.bytes, u64::saturating_add);
        Ok(Demand { used: total.saturating_sub(more), unfinished, more })
    }

    fn recount_in(&self, ledger: &Ledger<'_>) -> Result<Count> {
        let (abandoned, live): (Vec<_>, Vec<_>) =
            ledger.reservations()?.into_iter().partition(|reservation| ledger.is_abandoned(reservation));
        let count = self.list(&live)?;
        ledger.set_count(count)?;
        abandoned.iter().for_each(|reservation| ledger.release(reservation));
        self.store.has_listed_for_quota.store(true, Ordering::Relaxed);
        Ok(count)
    }

    /// An object that has a reservation is counted when its upload ends.
    fn list(&self, reservations: &[Reservation]) -> Result<Count> {
        let reserved: HashSet<Object> = reservations.iter().map(|held| held.object).collect();
        let mut entries = self.store.unsorted_entries(Area::Objects)?;
        entries.retain(|entry| !reserved.contains(&entry.object()));
        let bytes = entries.iter().map(|entry| entry.size).sum();
        Ok(Count { bytes, objects: entries.len() as u64, listed_at: sys::now().as_second() })
    }
}

/// The bytes that a repository would hold after some uploads.
struct Demand {
    /// With the reservations of uploads that are under way.
    used: u64,
    /// The part of that in partial uploads.
    unfinished: u64,
    more: u64,
}

impl Demand {
    fn exceeds(&self, limit: u64) -> bool {
        self.used.saturating_add(self.more) > limit
    }

    fn refusal(&self, limit: u64) -> Error {
        let over = self.used.saturating_add(self.more) - limit;
        let [used, more, over, limit] = [self.used, self.more, over, limit].map(HumanBytes);
        let unfinished = match self.unfinished {
            0 => String::new(),
            bytes => format!(" (with {} of unfinished uploads, which count for a day)", HumanBytes(bytes)),
        };
        Error::Full(format!(
            "this repository uses {used} of its quota of {limit}{unfinished}, so {more} more would be {over} too much; upload \
             less, or ask the administrator to raise the quota, or to free space with 'git-lfs-host gc' or 'expire'"
        ))
    }
}
