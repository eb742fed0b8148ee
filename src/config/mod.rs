//! The one optional configuration file, in git-config syntax.
//!
//! Anything that is not understood is an error with its file and line, so a typing error cannot give anyone access.

pub mod changes;
mod doubts;
pub mod edit;
pub mod encoding;
mod hints;
pub mod key_file;
pub mod keys;
mod lenient;
mod location;
pub mod no_effect;
pub mod read;
mod retired;
mod settings;
mod space;
pub mod syntax;
pub mod values;

pub use hints::CURLY_QUOTES;
pub use location::{VARIABLE, locate_or_default, named};
pub use retired::RetiredNames;
pub use settings::{Config, Grant, Locks, Push, Role, Rule, Stale, Storage, Who};
pub use space::{PathPattern, Retention};
