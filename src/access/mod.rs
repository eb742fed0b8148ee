//! Who is calling, and what they may do.

mod command;
mod gitolite;
mod identity;
mod rights;
mod rules;
pub mod secret;
mod sources;
mod token;

pub use identity::{Caller, INHERITED, USER_VARIABLE};
pub use rights::{Refs, Rights};
pub use sources::{is_former_user, rights};
pub use token::{Claims, Scope, Signer};
