//! The operation lock, which the server takes on a whole repository for a gc, a repair or a migration.
//!
//! While it is held, readers go on and writers wait, then give up. It ends when it is dropped, when its
//! process dies, or when it is forced off; the work finds that out at its next step.

use std::fmt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Store;
use super::error::{Error, Result};
use crate::text::random_hex;

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Intent {
    CollectGarbage = 1,
    Repair = 2,
    Migrate = 3,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Operation {
    /// Tells this taking of the lock from any other.
    pub(super) id: String,
    pub actor: String,
    pub intent: Intent,
    pub created: Timestamp,
}

impl Operation {
    /// The form in which clients and administrators see it.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!({
            "actor": {"name": self.actor, "rel": "owner"},
            "code": self.intent as u8,
            "intent": self.intent,
            "created": self.created.strftime("%a, %d %b %Y %H:%M:%S GMT").to_string(),
        })
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let work = match self.intent {
            Intent::CollectGarbage => "a gc",
            Intent::Repair => "a repair",
            Intent::Migrate => "a migration",
        };
        write!(f, "{work} that {} started at {}", self.actor, self.created)
    }
}

/// The lock in the hands of its holder. Dropping it releases it.
pub trait Held {
    /// Does one part of the work with no writer under way. Fails if the lock was forced off, perhaps
    /// during the work.
    fn step(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<()>;
}

impl Store {
    pub fn operation(&self) -> Result<Option<Operation>> {
        self.backend.operation()
    }

    pub fn begin(&self, actor: &str, intent: Intent) -> Result<Box<dyn Held + '_>> {
        let operation =
            Operation { id: random_hex::<16>(), actor: actor.to_owned(), intent, created: crate::sys::now() };
        patiently(|| self.backend.begin(&operation))
    }

    /// Forces this operation's lock off, if it is still held.
    pub fn force_off(&self, operation: &Operation) -> Result<()> {
        self.backend.force_off(operation)
    }
}

/// Tries again for a few seconds while an operation is in the way.
pub(super) fn patiently<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(Error::Locked(_)) if start.elapsed() < PATIENCE => {
                sleep(start.elapsed() / 8 + Duration::from_millis(5))
            }
            outcome => return outcome,
        }
    }
}
