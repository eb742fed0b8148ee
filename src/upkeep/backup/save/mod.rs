//! Adding a snapshot to a backup, while the host is in use.
//!
//! # Why a snapshot is consistent
//!
//! A push stores its objects before its commits. For each repository we read the refs first and list the objects second,
//! so a push cannot give us a ref without its objects. gc and expire can still remove an object after the refs were read,
//! but only once the refs have moved on. So if an object is absent, the repository is read again, until nothing new is
//! absent. What is absent even then is a fault of the server.
//!
//! The copying holds no lock on the host. Only at the end do we take the lock on the set of repositories, catch up with
//! what was created, renamed or deleted meanwhile, and save the host's own files. So each repository is in the snapshot
//! under one name, and the rules fit those names.
//!
//! `run.rs` does that for the repositories that `scan.rs` finds, and `draft.rs` collects the results. `repository.rs` saves
//! one repository, by `history.rs` and `lfs.rs`, and `host.rs` the host's own files. `target.rs` opens the backup.

mod draft;
mod history;
mod host;
mod lfs;
mod repository;
mod run;
mod scan;
mod target;

pub use run::{Request, Summary, run};
pub use scan::check_root;
pub use target::IfGone;
