//! Stale locks: a lock prevents lost work only if its taker has the newest version of the file.
//!
//! `check.rs` finds out whether a request is stale, with `branches.rs` for what git knows and `pulled.rs` for what the user
//! has fetched. `reason.rs` words the answer, and `policy.rs` applies `locks.stale` to it.

mod branches;
mod check;
mod policy;
mod pulled;
mod reason;
mod versions;

pub use check::LockRequest;
pub use policy::Decision;
