//! Work on a whole repository: gc, retention, purge, usage, fsck, backup and migration, and creating, moving and
//! deleting it.
//!
//! Nothing here has a caller or checks rights. Whoever can run it on the repository's files is the administrator.

pub mod backup;
mod catalog;
mod doubts;
pub mod expire;
pub mod former_tips;
pub mod fsck;
pub mod gc;
pub mod hooks;
pub mod locks;
pub mod migrate;
mod needs;
pub mod purge;
pub mod record;
mod repository;
mod retention;
mod trash;
pub mod usage;

pub use catalog::{Catalog, Deleted, Interrupted};
pub use needs::{Dependents, Holder, LostFile, Run};
pub use repository::{Mode, Progress, Repository};
pub use trash::restore_all;
