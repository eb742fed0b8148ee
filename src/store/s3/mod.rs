//! The back end that keeps a store in an S3-compatible bucket, which several hosts can share.
//!
//! A repository's keys lie under `PREFIX/NAME.git/`, as its files do under `lfs/`. No name contains `.git/`, so no
//! repository's keys fall under another's. S3 has neither renames nor flocks: a move is a copy and a delete, and
//! conditional writes keep writers apart.

mod bucket;
mod conditional;
mod copy;
mod handle;
mod locks;
mod migration;
mod naming;
mod objects;
mod operation;
mod part;
mod placement;
mod records;
mod settings;
mod state;
mod upkeep;
mod upload;

pub(super) use handle::S3;
pub use migration::Migration;
pub use naming::Keys;
pub(super) use placement::open_if_active;
