//! Bringing the host, or some repositories, back from a backup.
//!
//! Nothing that exists is overwritten. Each repository is built under a hidden name, and appears by one rename when it
//! is durable. The *plan* stays in the root until all have appeared, so that the same command can go on after an
//! interruption.
//!
//! `selection.rs` says what to take from which snapshot, and `plan.rs` where it goes. `configuration.rs` and `host.rs`
//! restore the host's own state, and `repository.rs` one repository. `placer.rs` writes files with their owners.

mod configuration;
mod host;
mod placer;
mod plan;
mod repository;
mod selection;

pub use configuration::restore_configuration;
pub use host::{finish_host, restore_names, restore_tokens};
pub use placer::Placer;
pub use plan::{Plan, check_finished};
pub use repository::Restorer;
pub use selection::{Request, Selection};
