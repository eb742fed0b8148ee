//! The one file that says of a repository in S3: its format, whether its data is here, and who holds the
//! operation lock.
//!
//! The lock is a lease. A writer that finds it run out removes it, and its holder looks at it around each
//! step, so clocks that disagree can stop the work but cannot let it go on unnoticed.

use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::S3;
use crate::store::error::{Error, Result};
use crate::store::operation::{Held, Operation};
use crate::store::{FORMAT, check_format};

pub const FILE: &str = "host/state.json";

const LEASE: Duration = Duration::from_secs(15);
const RENEWAL: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
pub struct State {
    format: u64,
    /// The data has been moved to a disk, or has not all arrived from one.
    pub away: bool,
    lease: Option<Lease>,
}

#[derive(Serialize, Deserialize)]
struct Lease {
    operation: Operation,
    expires: Timestamp,
}

impl State {
    pub fn new(away: bool) -> Self {
        Self { format: FORMAT, away, lease: None }
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let damaged = |_| Error::Fault(format!("{FILE} in the S3 store is damaged; restore it"));
        let value: serde_json::Value = serde_json::from_slice(bytes).map_err(damaged)?;
        check_format(value["format"].as_u64().unwrap_or(0))?;
        serde_json::from_value(value).map_err(damaged)
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("the state is plain data")
    }

    pub fn operation(&self) -> Option<&Operation> {
        self.lease.as_ref().filter(|lease| lease.expires > Timestamp::now()).map(|lease| &lease.operation)
    }

    pub fn check_writable(&self) -> Result<()> {
        match self.operation() {
            Some(operation) => Err(Error::Locked(operation.clone())),
            None if self.away => Err(super::away()),
            None => Ok(()),
        }
    }

    fn is_held_by(&self, operation: &Operation) -> bool {
        self.lease.as_ref().is_some_and(|lease| lease.operation == *operation)
    }

    fn lease_to(&mut self, operation: &Operation) {
        self.lease = Some(Lease { operation: operation.clone(), expires: Timestamp::now() + LEASE });
    }
}

impl S3 {
    /// `None` before the first write.
    pub fn state(&self) -> Result<Option<State>> {
        self.bucket.run(self.bucket.fetch(&self.key(FILE)))?.map(|(bytes, _)| State::decode(&bytes)).transpose()
    }

    /// `change` says whether it changed anything.
    pub fn change_state(&self, mut change: impl FnMut(&mut State) -> Result<bool>) -> Result<()> {
        self.update(FILE, &mut |bytes| {
            let mut state = bytes.map_or(Ok(State::new(false)), State::decode)?;
            Ok(change(&mut state)?.then(|| state.encode()))
        })
    }

    /// Fails if a writer must wait. Writers call it before and after they write: an operation that began
    /// later than that sees what they wrote.
    pub fn admit(&self) -> Result<()> {
        if self.holding.load(Ordering::Relaxed) {
            return Ok(());
        }
        let state = match self.state()? {
            Some(state) => state,
            None => self.found(false).and_then(|()| self.state())?.ok_or_else(super::placement::vanished)?,
        };
        state.check_writable()?;
        if state.lease.is_none() {
            return Ok(());
        }
        self.change_state(|state| state.check_writable().map(|()| state.lease.take().is_some()))
    }

    pub fn take_lease(&self, operation: &Operation) -> Result<Box<dyn Held + '_>> {
        // Wait to see another's lease renewed or run out, so that work that was killed can be run again at once.
        let expiry = || Ok(self.state()?.and_then(|state| state.lease).map(|lease| lease.expires));
        let (first, deadline) = (expiry()?, Timestamp::now() + LEASE);
        while first.is_some_and(|first| Timestamp::now() < first.min(deadline)) && expiry()? == first {
            thread::sleep(RENEWAL / 6);
        }
        self.change_state(|state| match state.operation() {
            Some(other) if other != operation => Err(Error::Locked(other.clone())),
            held => {
                let is_new = held.is_none();
                state.lease_to(operation);
                Ok(is_new)
            }
        })?;
        self.holding.store(true, Ordering::Relaxed);
        let (stop, stopped) = mpsc::channel();
        let (s3, ours) = (self.clone(), operation.clone());
        let renewer = thread::spawn(move || {
            while stopped.recv_timeout(RENEWAL) == Err(RecvTimeoutError::Timeout) {
                // If the lease is lost this way, the next step finds out.
                let _ = s3.change_state(|state| Ok(state.is_held_by(&ours).then(|| state.lease_to(&ours)).is_some()));
            }
        });
        Ok(Box::new(Holder { s3: self, operation: operation.clone(), renewer: Some((stop, renewer)) }))
    }

    pub fn end_lease(&self, operation: &Operation) -> Result<()> {
        self.change_state(|state| Ok(state.lease.take_if(|lease| lease.operation == *operation).is_some()))
    }
}

struct Holder<'a> {
    s3: &'a S3,
    operation: Operation,
    renewer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Held for Holder<'_> {
    fn step(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let check =
            || self.s3.state()?.filter(|state| state.is_held_by(&self.operation)).map(drop).ok_or(Error::ForcedOff);
        check().and_then(|()| work()).and_then(|()| check())
    }
}

impl Drop for Holder<'_> {
    fn drop(&mut self) {
        if let Some((stop, renewer)) = self.renewer.take() {
            drop(stop);
            let _ = renewer.join();
        }
        self.s3.holding.store(false, Ordering::Relaxed);
        // If this fails, the lease runs out.
        let _ = self.s3.end_lease(&self.operation);
    }
}
