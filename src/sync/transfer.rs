//! One object on its way up or down.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};

use anyhow::{Result, bail};

use crate::expiry::Expiry;
use crate::object::Object;
use crate::protocol::Status;

/// A reply that is not a success.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub status: Status,
    pub message: String,
}

/// Below this size, a delta saves too little to be worth reading its base.
pub const MIN_DELTA_SIZE: u64 = 32 << 10;

/// How often an object is tried again after the server has said that it is busy.
const MAX_RETRIES_WHEN_BUSY: u8 = 3;

/// How a transfer has ended.
#[derive(Debug, PartialEq)]
pub enum Outcome {
    Transferred,
    /// The other side had it already.
    NotNeeded,
    /// It cannot be had, but that is no failure of this command.
    Skipped(String),
    Failed(String),
}

/// The thread that sends requests and the one that reads replies both update this.
pub struct Transfer {
    pub object: Object,
    /// One of the paths that have this content.
    pub path: String,
    /// Another version of that path.
    pub base: Option<Object>,
    /// Whether the server is only to be asked if it has the object.
    pub is_question: bool,
    /// How many of its bytes the progress bar has counted.
    pub counted: AtomicU64,
    /// Is set if the server has said that retention has removed it.
    pub expiry: OnceLock<Expiry>,
    /// Is set once a delta or a resumed transfer has gone wrong.
    must_be_whole: AtomicBool,
    retries_when_busy: AtomicU8,
    /// Is set once the server has said that it has the object, or there is an outcome.
    pub confirmed: OnceLock<()>,
    outcome: OnceLock<Outcome>,
}

impl Transfer {
    pub fn new(object: Object, path: String, base: Option<Object>) -> Self {
        Self {
            object,
            path,
            base: base.filter(|base| base.oid != object.oid && base.size.min(object.size) >= MIN_DELTA_SIZE),
            is_question: false,
            counted: 0.into(),
            expiry: OnceLock::new(),
            must_be_whole: false.into(),
            retries_when_busy: 0.into(),
            confirmed: OnceLock::new(),
            outcome: OnceLock::new(),
        }
    }

    /// The bytes that have yet to travel, before compression and deltas.
    pub fn left(&self) -> u64 {
        let done = if self.may_take_shortcut() { self.counted.load(Ordering::Relaxed) } else { 0 };
        self.object.size.saturating_sub(done)
    }

    pub fn outcome(&self) -> Option<&Outcome> {
        self.outcome.get()
    }

    /// Waits for the outcome.
    pub fn result(&self) -> Result<&Outcome> {
        match self.outcome.wait() {
            Outcome::Failed(cause) | Outcome::Skipped(cause) => bail!("{cause}"),
            success => Ok(success),
        }
    }

    pub fn is_pending(&self) -> bool {
        self.outcome().is_none()
    }

    pub fn finish(&self, outcome: Outcome) {
        let _ = self.outcome.set(outcome);
        let _ = self.confirmed.set(());
    }

    pub fn fail(&self, cause: impl ToString) {
        self.finish(Outcome::Failed(cause.to_string()));
    }

    /// Whether it may be sent as a delta, or resumed.
    pub fn may_take_shortcut(&self) -> bool {
        !self.must_be_whole.load(Ordering::Relaxed)
    }

    /// Leaves it pending, to be sent again in full.
    pub fn retry_in_full(&self) {
        self.must_be_whole.store(true, Ordering::Relaxed);
    }

    /// Leaves it pending if the refusal may pass, and otherwise fails it.
    pub fn handle_refusal(&self, refusal: Refusal) {
        let is_busy = matches!(refusal.status, Status::LOCKED | Status::TOO_MANY_REQUESTS | Status::UNAVAILABLE);
        if !is_busy || self.retries_when_busy.fetch_add(1, Ordering::Relaxed) >= MAX_RETRIES_WHEN_BUSY {
            self.fail(refusal);
        }
    }
}

pub fn pending<'a>(transfers: &[&'a Transfer]) -> Vec<&'a Transfer> {
    transfers.iter().copied().filter(|transfer| transfer.is_pending()).collect()
}

pub fn total_size<'a>(transfers: impl IntoIterator<Item = &'a Transfer>) -> u64 {
    transfers.into_iter().map(|transfer| transfer.object.size).fold(0, u64::saturating_add)
}
