//! What a clone and the cache need to know to share files by hard links. Only Unix tells.

use std::fs::{self, Metadata};
#[cfg(unix)]
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Whether a link to `file` is safe beside `ours`. Whoever else can write to the file could change it after its check.
pub fn can_share_bytes(file: &Path, ours: &Path) -> bool {
    #[cfg(unix)]
    if let (Ok(file), Ok(ours)) = (fs::symlink_metadata(file), fs::metadata(ours)) {
        return file.uid() == ours.uid() && file.mode() & 0o022 == 0;
    }
    cfg!(windows)
}

/// Whether these are two files or directories on one file system.
pub fn are_neighbours(one: &Path, other: &Path) -> bool {
    #[cfg(unix)]
    if let (Ok(one), Ok(other)) = (fs::metadata(one), fs::metadata(other)) {
        return one.dev() == other.dev() && one.ino() != other.ino();
    }
    false
}

/// Whether the file has another name.
pub fn is_linked(file: &Metadata) -> bool {
    #[cfg(unix)]
    return file.nlink() > 1;
    #[cfg(not(unix))]
    false
}
