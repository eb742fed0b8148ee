//! Backups: snapshots of the host in a directory of plain files. `docs/storage.md` has the format.
//!
//! The bulk of the data is in two *pools* that all snapshots and repositories share: LFS objects (`objects.rs`) and git's
//! packs (`packs.rs`). A *snapshot* (`snapshot.rs`) is a directory with a *tree* of small files (`tree.rs`) for the host
//! and for each repository (`saved.rs`), among them the refs (`refs.rs`) and the list of the LFS objects.
//!
//! # Why an interruption loses nothing
//!
//! One writer runs at a time (`directory.rs`), and builds everything in `tmp/`, which the next writer empties. A file
//! enters a pool only when it has been checked and is durable, so a pool's file can be trusted without reading it again. A
//! snapshot appears by one rename, after all that it needs is durable, and disappears durably before anything that it
//! needs is removed.
//!
//! `save/` adds a snapshot, and `prune.rs` drops old ones. `verify.rs` checks a backup, `repair.rs` takes single objects
//! from it, `lost_store.rs` the rest of a lost `lfs`, and `restore/` whole repositories. `purges.rs` keeps them all
//! from bringing a purged object back.

mod directory;
mod gitolite;
pub mod lost_store;
mod objects;
mod packs;
pub mod prune;
pub mod purges;
mod refs;
pub mod repair;
pub mod restore;
pub mod save;
mod saved;
mod snapshot;
mod tree;
pub mod verify;

pub use directory::{Backup, Waiting, is_empty};
pub use snapshot::{Snapshot, Snapshots};
