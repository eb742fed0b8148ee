//! `archive.lfs`: `git archive --remote` with the contents of LFS files in place of their pointers.
//!
//! git still decides what may be archived and what an archive holds. It makes a tar twice. The first shows which objects
//! are needed, so that a missing one fails the request before any byte is sent. The second is converted as it streams by,
//! so nothing is spooled, and the memory does not depend on the size of any file.
//!
//! `request.rs` parses the client's arguments, and `upload_archive.rs` runs git. `plan.rs` is the first pass, and
//! `serve.rs` the second, which writes through `formats.rs`.

mod formats;
mod plan;
mod request;
mod serve;
mod upload_archive;

pub use upload_archive::Band;
