//! The operation lock on disk. It consists of two files.
//!
//! The *record* says which operation holds the lock. It counts only while its creator has a flock on it, so the lock
//! ends with the process. Forcing the lock off removes the record.
//!
//! The *gate* is an empty file. A writer holds a shared flock on it for the moment in which it changes the store, and
//! each step of an operation holds an exclusive one. So a write and a step never overlap, even at the moment when the
//! lock is forced off. A writer checks the record after it has the gate, so none starts between two steps either.
//!
//! A full disk has no room for the record. gc, which is the way out of that, then keeps the gate for all of its steps.

use std::fs::File;
use std::io::Read;
use std::sync::atomic::Ordering;

use super::flock::{Flock, was_acquired};
use super::handle::Disk;
use super::layout::{GATE, MUTEX, OPERATION};
use crate::store::backend::{OperationGuard, OperationLock, retry_while_locked};
use crate::store::error::{Error, Result};
use crate::store::operation::{Intent, Operation};

/// Waits until no operation is under way. The writer must keep the result while it changes the store.
pub fn admit_writer(disk: &Disk) -> Result<Flock> {
    if disk.holds_operation_lock.load(Ordering::Relaxed) {
        return Flock::shared(disk.writer()?, GATE);
    }
    retry_while_locked(|| {
        // The first check saves waiting for the gate during a long step.
        fail_if_held(disk)?;
        let gate = Flock::shared(disk.writer()?, GATE)?;
        fail_if_held(disk)?;
        // A migration may have ended since this store was opened.
        disk.check_location()?;
        Ok(gate)
    })
}

fn fail_if_held(disk: &Disk) -> Result<()> {
    match disk.holder()? {
        Some(operation) => Err(Error::Locked(operation)),
        None => Ok(()),
    }
}

impl OperationLock for Disk {
    fn holder(&self) -> Result<Option<Operation>> {
        let Some(mut record) = self.if_exists(OPERATION, File::open(self.absolute(OPERATION)))? else {
            return Ok(None);
        };
        let creator_is_gone = was_acquired(OPERATION, record.try_lock_shared())?;
        if creator_is_gone {
            return Ok(None);
        }
        let mut bytes = Vec::new();
        self.if_exists(OPERATION, record.read_to_end(&mut bytes))?;
        serde_json::from_slice(&bytes).map(Some).map_err(|_| Error::Fault(format!("{OPERATION} is damaged; remove it")))
    }

    fn try_acquire(&self, operation: &Operation) -> Result<Box<dyn OperationGuard + '_>> {
        let writer = self.writer()?;
        let publish = || {
            let _mutex = Flock::exclusive(writer, MUTEX)?;
            fail_if_held(self)?;
            writer.publish(OPERATION, &serde_json::to_vec(operation).expect("an operation is plain data"))
        };
        let record = match publish() {
            Err(Error::Full(_)) if operation.intent == Intent::CollectGarbage => {
                let gate = Flock::exclusive(writer, GATE)?;
                fail_if_held(self)?;
                return Ok(Box::new(ClosedGate { _gate: gate }));
            }
            record => record?,
        };
        self.holds_operation_lock.store(true, Ordering::Relaxed);
        Ok(Box::new(Guard { disk: self, operation: operation.clone(), _record: record }))
    }

    fn force_release(&self, operation: &Operation) -> Result<()> {
        let _mutex = Flock::exclusive(self.writer()?, MUTEX)?;
        if self.holder()?.as_ref() == Some(operation) {
            self.writer()?.remove(OPERATION)?;
        }
        Ok(())
    }
}

/// The operation lock without its record.
struct ClosedGate {
    _gate: Flock,
}

impl OperationGuard for ClosedGate {
    fn step(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        work()
    }
}

struct Guard<'a> {
    disk: &'a Disk,
    operation: Operation,
    /// Keeps the flock that makes the record count.
    _record: File,
}

impl OperationGuard for Guard<'_> {
    fn step(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let _gate = Flock::exclusive(self.disk.writer()?, GATE)?;
        if self.disk.holder()?.as_ref() != Some(&self.operation) {
            return Err(Error::ForcedOff);
        }
        work()
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        self.disk.holds_operation_lock.store(false, Ordering::Relaxed);
        // If this fails, closing the record ends the lock all the same.
        let _ = self.disk.force_release(&self.operation);
    }
}
