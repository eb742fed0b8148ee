//! Writing a small file so that a reader or a crash meets either all of its new content or none.
//!
//! The content goes into a temporary file, which is synced and renamed, and then the directory is synced. The store has its
//! own writer, which also follows `core.sharedRepository` and `storage.fsync`.

use std::fs::{File, Metadata, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use tempfile::NamedTempFile;

use crate::sys;

/// Makes or replaces a file that anyone may read. If we are root, it gets the owner of its directory.
pub fn write(file: &Path, content: impl AsRef<[u8]>) -> io::Result<()> {
    let directory = directory_of(file).metadata()?;
    write_as(file, content, 0o644, sys::is_root().then_some(&directory))
}

/// Makes or replaces a file. It gets the owner and the group of `like`.
pub fn write_as(file: &Path, content: impl AsRef<[u8]>, mode: u32, like: Option<&Metadata>) -> io::Result<()> {
    synced_temporary_file(file, content.as_ref(), mode, like)?.persist(file)?;
    sync_directory(directory_of(file))
}

/// Like `write_as`, but fails with `AlreadyExists` rather than replace a file.
pub fn create_as(file: &Path, content: impl AsRef<[u8]>, mode: u32, like: Option<&Metadata>) -> io::Result<()> {
    let created = synced_temporary_file(file, content.as_ref(), mode, like)?.persist_noclobber(file);
    // Whoever has lost a race may go on to use the winner's file.
    sync_directory(directory_of(file))?;
    Ok(created.map(drop)?)
}

/// Makes the renames and removals in a directory durable.
pub fn sync_directory(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}

fn directory_of(file: &Path) -> &Path {
    file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(".".as_ref())
}

/// Writes and syncs a temporary file beside `target`.
fn synced_temporary_file(
    target: &Path,
    content: &[u8],
    mode: u32,
    like: Option<&Metadata>,
) -> io::Result<NamedTempFile> {
    let mut new = NamedTempFile::new_in(directory_of(target)).map_err(|error| {
        // tempfile's own words name the temporary file, which helps nobody, and which clients must not see.
        let cause = match error.kind() {
            io::ErrorKind::NotFound => "its directory does not exist".to_owned(),
            io::ErrorKind::PermissionDenied => "this account may not write in its directory".to_owned(),
            kind => kind.to_string(),
        };
        io::Error::new(error.kind(), cause)
    })?;
    new.as_file_mut().write_all(content)?;
    let given = fchown(&new, like.map(Metadata::uid), like.map(Metadata::gid));
    // An account may own a file of a group that it is not in. The group does not matter if it has no rights of its own.
    let only_the_group_differs = like.is_some_and(|like| like.uid() == sys::uid()) && (mode >> 3) & 0o7 == mode & 0o7;
    given.or_else(|error| if only_the_group_differs { Ok(()) } else { Err(error) })?;
    new.as_file().set_permissions(Permissions::from_mode(mode))?;
    new.as_file().sync_all().map(|()| new)
}
