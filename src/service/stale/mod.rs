//! Stale locks: a lock prevents lost work only if its taker has the newest version of the file.
//!
//! `check.rs` finds out whether a request is stale, with `branches.rs` for what git knows and the store's receipts for
//! what the user has fetched. `policy.rs` applies `locks.stale` to the answer.

mod branches;
mod check;
mod policy;

pub use check::LockRequest;
pub use policy::{Decision, history_is_unreadable};
