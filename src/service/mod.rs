//! One authorized request, for every front end. A front end only translates, and each rule is written once, here.
//!
//! A [`Session`] is one user in one repository. Its requests are in `objects.rs`, `uploads.rs`, `locks.rs`, `operation.rs` and
//! `tokens.rs`. The check of a push is in `push/`, that of a stale lock in `stale/`, and archives are in `archive/`.

mod action;
mod admission;
mod archive;
mod auditing;
mod error;
mod locks;
mod objects;
mod operation;
pub mod push;
mod receipts;
mod revocation;
mod session;
mod stale;
mod tokens;
mod unavailable;
mod uploads;

pub use action::Action;
pub use archive::Band;
pub use auditing::record_refusal;
pub use error::{Detail, Error, Result};
pub use locks::OthersLocks;
pub use objects::{MAX_BATCH, check_hash_algorithm, too_many_objects};
pub use session::Session;
pub use stale::{Decision, LockRequest};
pub use tokens::{Link, api_url, transfer_time};
pub use unavailable::Unavailable;
