//! The *operation lock*: a lock on a whole repository, which the server takes for a gc, a repair or a migration. It
//! has nothing to do with the file locks that users take.
//!
//! The holder does its work in short *steps*. Both back ends guarantee the following:
//!
//! - Readers never look at the lock, so downloads and listings go on.
//! - A writer (an upload, a claim, a change of file locks) waits a few seconds for the lock, and then fails.
//! - If a write succeeds, every step that starts later sees it. So a step can decide by what it reads, without a
//!   successful writer relying on something that the step then removes.
//! - The lock ends when its guard is dropped, when its process dies, or when an administrator forces it off. In the
//!   last case the holder's current or next step fails.
//!
//! `disk/operation.rs` does this with flocks, and `s3/operation.rs` with a lease.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::sys;
use crate::text::random_hex;

/// What the operation lock is taken for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Intent {
    CollectGarbage = 1,
    Repair = 2,
    Migrate = 3,
}

/// The work that holds the operation lock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Operation {
    /// Distinguishes this acquisition of the lock from any other.
    pub(super) id: String,
    pub actor: String,
    pub intent: Intent,
    pub created: Timestamp,
}

impl Operation {
    pub(super) fn new(actor: &str, intent: Intent) -> Self {
        Self { id: random_hex::<16>(), actor: actor.to_owned(), intent, created: sys::now() }
    }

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
