//! The operation lock in S3. It is a *lease*: an entry in the state file that expires unless its holder renews it.
//!
//! S3 has no gate that could keep a writer out for a moment, so both sides check before and after they act:
//!
//! - A writer reads the state before and after its write, and reports success only if no operation held the lease at
//!   the second reading. Any operation that begins later sees the write.
//! - The holder reads the state before and after each step, and the step fails if the lease is no longer its own. The
//!   caller must then assume that a writer ran during the step.
//! - A writer that finds an expired lease removes it, with a conditional write, before it goes on. So the holder finds
//!   out. Clocks that disagree can stop an operation early, but cannot let it go on unnoticed beside a writer.
//!
//! A killed holder blocks writers until its lease expires.

use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use jiff::Timestamp;

use super::handle::S3;
use super::state::{LEASE_DURATION, State, data_has_vanished};
use crate::store::backend::{OperationGuard, OperationLock};
use crate::store::error::{Error, Result};
use crate::store::operation::Operation;

const RENEWAL_INTERVAL: Duration = Duration::from_secs(3);

/// Fails if a writer must wait. Writers call this both before and after they write.
pub fn admit_writer(s3: &S3) -> Result<()> {
    if s3.holds_operation_lock.load(Ordering::Relaxed) {
        return Ok(());
    }
    // This is read first, because another thread may create the state while our own request is under way.
    let has_seen_state = s3.has_seen_state.load(Ordering::Relaxed);
    let state = match s3.state()? {
        Some(state) => state,
        None if has_seen_state => return Err(data_has_vanished()),
        None => {
            s3.create_state(&State::active())?;
            s3.state()?.ok_or_else(data_has_vanished)?
        }
    };
    state.check_writable()?;
    if state.lease.is_some() {
        s3.update_state(|state| {
            state.check_writable()?;
            let expired_lease = state.lease.take();
            Ok(expired_lease.is_some())
        })?;
    }
    Ok(())
}

impl OperationLock for S3 {
    fn holder(&self) -> Result<Option<Operation>> {
        Ok(self.state()?.and_then(|state| state.operation().cloned()))
    }

    fn try_acquire(&self, operation: &Operation) -> Result<Box<dyn OperationGuard + '_>> {
        wait_for_renewal_or_expiry(self)?;
        self.update_state(|state| match state.operation() {
            None => {
                state.lease_to(operation);
                Ok(true)
            }
            // Our own write went through, although its reply was lost.
            Some(holder) if holder == operation => Ok(false),
            Some(holder) => Err(Error::Locked(holder.clone())),
        })?;
        self.holds_operation_lock.store(true, Ordering::Relaxed);
        let (stop, stopped) = mpsc::channel();
        let (s3, renewed) = (self.clone(), operation.clone());
        let thread = thread::spawn(move || renew_until_stopped(&s3, &renewed, &stopped));
        Ok(Box::new(Guard { s3: self, operation: operation.clone(), renewer: Some((stop, thread)) }))
    }

    fn force_release(&self, operation: &Operation) -> Result<()> {
        self.update_state(|state| Ok(state.lease.take_if(|lease| lease.operation == *operation).is_some()))
    }
}

/// Finds out whether the present lease's holder is alive, so that killed work can be run again at once.
fn wait_for_renewal_or_expiry(s3: &S3) -> Result<()> {
    let read_expiry = || s3.state().map(|state| Some(state?.lease?.expires));
    let Some(expiry) = read_expiry()? else { return Ok(()) };
    let deadline = expiry.min(Timestamp::now() + LEASE_DURATION);
    while Timestamp::now() < deadline && read_expiry()? == Some(expiry) {
        thread::sleep(RENEWAL_INTERVAL / 6);
    }
    Ok(())
}

fn renew_until_stopped(s3: &S3, operation: &Operation, stopped: &mpsc::Receiver<()>) {
    while stopped.recv_timeout(RENEWAL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        // If a failure costs us the lease, the next step finds out.
        let _ = s3.update_state(|state| {
            let is_ours = state.is_leased_to(operation);
            if is_ours {
                state.lease_to(operation);
            }
            Ok(is_ours)
        });
    }
}

struct Guard<'a> {
    s3: &'a S3,
    operation: Operation,
    /// The thread that renews the lease, until its sender is dropped.
    renewer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Guard<'_> {
    fn check_lease(&self) -> Result<()> {
        match self.s3.state()? {
            Some(state) if state.is_leased_to(&self.operation) => Ok(()),
            _ => Err(Error::ForcedOff),
        }
    }
}

impl OperationGuard for Guard<'_> {
    fn step(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        self.check_lease()?;
        work()?;
        self.check_lease()
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.renewer.take() {
            drop(stop);
            let _ = thread.join();
        }
        self.s3.holds_operation_lock.store(false, Ordering::Relaxed);
        // If this fails, the lease expires by itself.
        let _ = self.s3.force_release(&self.operation);
    }
}
