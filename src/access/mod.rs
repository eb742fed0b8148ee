//! Who is calling, and what they may do.

mod command;
mod gitolite;
mod identity;
pub mod labels;
mod login;
mod rights;
pub mod rules;
pub mod secret;
mod sources;
mod token;

pub use identity::{Caller, INHERITED, USER_VARIABLE, was_removed};
pub use rights::{Refs, Rights};
pub use sources::{Source, is_former_user, rights};
pub use token::{Claims, Label, Origin, Scope, Signer};
