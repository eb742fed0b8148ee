//! What the git hooks do. git has authorized the push already, and the pusher is the repository's `actor`.

mod check;
mod contents;
mod discarded;
mod expired;
mod linked;
mod merges;
mod migration;
mod missing;
mod moved;
mod plain_files;
mod record;
mod release;

pub use check::check;
pub use expired::{record_former_tips, revive};
pub(super) use linked::Links;
pub use moved::excuse_existing_clones;
pub use record::{audit_fields, record};
pub use release::release_locks;
