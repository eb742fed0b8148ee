//! Work on a whole repository: gc, retention, usage, fsck and migration, and creating, moving and deleting it.
//!
//! Nothing here has a caller or checks rights. Whoever can run it on the repository's files is the administrator.

mod catalog;
pub mod expire;
pub mod former_tips;
pub mod fsck;
pub mod gc;
pub mod locks;
pub mod migrate;
mod needs;
mod neighbors;
mod repository;
mod retention;
mod trash;
pub mod usage;

pub use catalog::{Catalog, Deleted, Interrupted};
pub use needs::{Dependents, Run};
pub use neighbors::Neighbors;
pub use repository::{Mode, Progress, Repository};
pub use trash::restore_all;
