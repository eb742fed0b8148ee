//! Where the store's files are, relative to the git directory. `docs/storage.md` describes their content.

use std::fs;
use std::path::Path;

use sha2::{Digest, Sha256};

use crate::object::Oid;
use crate::store::entry::{Area, Entry};
use crate::store::error::{Error, Result};
use crate::text::hex;

pub const OBJECTS: &str = "lfs/objects";
pub const FORMAT_FILE: &str = "lfs/host/format";
/// Holds the random id that a new store gets.
pub const ID: &str = "lfs/host/id";
/// Holds the S3 URL of the data, if the data is not on this disk.
pub const LOCATION: &str = "lfs/host/location";
pub const LOCKS: &str = "lfs/host/locks";
/// Temporary files.
pub const UPLOADS: &str = "lfs/host/uploads";
pub const PARTIAL_UPLOADS: &str = "lfs/host/partial";
pub const LEDGER: &str = "lfs/host/quota";
pub const RESERVATIONS: &str = "lfs/host/reserved";
pub const RECEIPTS: &str = "lfs/host/receipts";
pub const WARNINGS: &str = "lfs/host/warnings";
/// An empty file whose flock lets one writer at a time change the file locks or the operation record.
pub const MUTEX: &str = "lfs/host/flock";
/// An empty file whose flock keeps writers and the steps of an operation apart.
pub const GATE: &str = "lfs/host/gate";
/// Says which operation holds the operation lock.
pub const OPERATION: &str = "lfs/host/operation";

pub fn object_path(oid: Oid) -> String {
    format!("{OBJECTS}/{}", oid.fan_out())
}

pub fn entry_path(area: Area, entry: &Entry) -> String {
    format!("lfs/{}", area.path(entry))
}

/// A name that is safe in any file system, for text such as a user's name.
pub fn file_name_for(text: &str) -> String {
    hex(&Sha256::digest(text)[..16])
}

pub fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

/// Fails if `path` is missing only because it leads through a dangling link, as to a disk that is not mounted.
pub fn check_reachable(git_dir: &Path, path: &str) -> Result<()> {
    let mut path = path;
    while !path.is_empty() {
        match fs::symlink_metadata(git_dir.join(path)) {
            Ok(found) if found.is_symlink() && !git_dir.join(path).exists() => {
                let cause = format!("the store cannot be reached, because {path} is a link whose target is missing");
                return Err(Error::Fault(format!("{cause}; ask the administrator whether its disk is mounted")));
            }
            Ok(_) => return Ok(()),
            Err(_) => path = parent(path),
        }
    }
    if !git_dir.is_dir() {
        return Err(Error::Fault("the store cannot be reached, because the repository is gone".into()));
    }
    Ok(())
}
