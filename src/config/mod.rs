//! The one optional configuration file, in git-config syntax.
//!
//! Anything that is not understood is an error with its file and line, so a typing error cannot give anyone access.

mod doubts;
pub mod edit;
pub mod encoding;
mod hints;
pub mod key_file;
pub mod keys;
mod lenient;
mod location;
pub mod read;
mod settings;
pub mod syntax;
pub mod values;

pub use location::{SYSTEM_FILE, VARIABLE, locate, named, personal_file};
pub use settings::{Config, Locks, Role, Rule, Stale, Storage, Who};
