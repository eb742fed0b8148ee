//! The back end that keeps a store inside its git directory. All paths here are relative to that directory.
//!
//! A writer fills a temporary file, syncs it, renames it into place and syncs the directory. So a file is either
//! whole or absent, and readers need no lock and write nothing. `objects.rs` has the full path of an upload.

mod flock;
mod fork;
mod handle;
mod layout;
pub mod ledger;
pub mod legacy;
mod locks;
mod notes;
mod objects;
mod operation;
pub mod partial;
pub mod receipts;
mod records;
mod upkeep;
pub mod warnings;
mod writer;

pub use handle::Disk;
pub use layout::LOCKS;
pub use notes::Note;
