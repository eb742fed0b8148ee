//! The cache that clones share. It is only ever a copy, so whatever goes wrong here costs a warning.
//!
//! It may lie on a file server and have many accounts' jobs at work in it, so it uses no locks. A file gets its name only
//! when it is whole, nothing is changed in place, and anything may vanish at any moment.

mod command;
mod directory;
mod handle;
mod space;

pub use command::run;
pub use handle::{Cache, Config, Offer};
