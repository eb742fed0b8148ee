//! Who still needs a store, and which of its objects?
//!
//! gc, expire, purge, usage, `repo delete`, `repo rename` and the emptying of deleted repositories all ask here. Besides
//! the repository's own history, these count:
//!
//! | user of the store | for gc | for expire |
//! |---|---|---|
//! | a repository that has a pointer and lacks the object, which it is said to *borrow* | all of its history | the same |
//! | a repository whose `.lfsconfig`, at any tip, names this one, even if it holds a copy | all of its history | its tips |
//! | a repository whose `lfs` is a link to this store | all of its history | its tips |
//! | a gitlink at a tip of any repository, also through nested submodules | - | that commit is a tip |
//! | a deleted repository that can still be restored | as if it were live | the same |
//!
//! Nothing on the server says which store a client was pointed at by its own configuration, so every store keeps a
//! borrowed object. Likewise a gitlink *pins* its commit in every repository that has that commit.
//!
//! One run reads each repository once, however many it works on. That is safe because ages count from the start of the
//! run: a push that comes later uploads or claims its objects, which makes them too new to be removed.
//!
//! `member.rs` reads one repository, and `survey.rs` all of them. `objects.rs` answers for the objects of a store,
//! `losses.rs` for those that are to be purged, and `dependents.rs` for a repository as a whole.

mod dependents;
mod losses;
mod member;
mod objects;
mod survey;

pub use dependents::Dependents;
pub use losses::{Holder, Losses, LostFile};
pub use objects::{Needs, Run};
