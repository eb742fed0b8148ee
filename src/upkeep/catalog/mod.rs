//! Changing which repositories the host has: creating, forking, renaming, deleting and restoring them.
//!
//! One such change runs at a time, under a flock in the root's private directory. Clients see each happen in a single
//! rename of a directory: a new repository is built under a hidden name, and a deleted one moves to the private directory.
//!
//! The keys in S3 and the rules cannot change in that same step. So a *journal* records the change before it begins,
//! and whoever takes the flock next first finishes a move that was interrupted, or clears away an unfinished fork. A
//! delete is called off instead, unless the repository has left its place already. So is a rename that fails before that.

mod create;
mod deleted;
mod handle;
mod journal;
mod moves;

pub use create::Finish;
pub use deleted::Deleted;
pub use handle::{Catalog, create_directories, existing_ancestor, remove};
pub use moves::Interrupted;
