//! The store of one repository: its objects, its file locks and its operation lock, on disk or in S3.
//!
//! [`Store`] is the entry point. `backend.rs` says what a back end must provide, one trait for each role, and the
//! directories `disk/` and `s3/` each have one file for each of those traits.
//!
//! A call that returns `Ok` has made its change durable. A call that fails has made no change on disk, and either all
//! of it or none in S3. No error names a path outside the git directory, so any error may be shown to a client.

mod backend;
mod base;
mod copies;
pub mod disk;
mod entry;
mod error;
mod expiries;
mod handle;
mod lock;
mod lock_path;
mod locks;
mod open;
mod operation;
mod purges;
mod quota;
#[cfg(feature = "s3")]
pub mod s3;
pub mod shard;
#[cfg(not(feature = "s3"))]
mod without_s3;

pub use backend::{Location, OperationGuard, Resume};
pub use copies::{Place, left_on_disk};
pub use disk::receipts::{Holdings, Receipt};
pub use entry::{Area, Content, Entry, Reader, explain_short_read};
pub use error::{Error, Result};
pub use handle::{Integrity, Store};
pub use lock::{Lock, LockId};
pub use lock_path::LockPath;
pub use locks::{Locks, Page, Query};
pub use open::{open, open_draft, open_on_disk, open_unnamed};
pub use operation::{Intent, Operation};
#[cfg(feature = "s3")]
pub use s3::Keys;
#[cfg(not(feature = "s3"))]
pub use without_s3::Keys;
