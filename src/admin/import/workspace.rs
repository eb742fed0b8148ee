//! The directories in which imports keep their downloads. One stays behind when its import is interrupted.

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::repo::{PRIVATE_DIRECTORY, Root};

/// Of a workspace's name, in the root's private directory.
pub const PREFIX: &str = "import-";

/// What `usage` and `gc` call them.
pub const LABEL: &str = "(unfinished imports)";

/// The mirror's configuration has the URL, so only we may read it. The root's owner must reach the bundle beside it,
/// whatever our umask is.
pub fn lock(workspace: &Path) -> Result<File> {
    let open = || {
        fs::create_dir_all(workspace)?;
        fs::set_permissions(workspace, fs::Permissions::from_mode(0o755))?;
        fs::DirBuilder::new().recursive(true).mode(0o700).create(workspace.join("private"))?;
        File::open(workspace)
    };
    let directory = open().with_context(|| format!("cannot make {}", workspace.display()))?;
    directory.try_lock().ok().context("the same import is running already")?;
    Ok(directory)
}

pub fn list(root: &Root) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(root.directory()?.join(PRIVATE_DIRECTORY)).into_iter().flatten().flatten();
    let workspaces = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX));
    Ok(workspaces.map(|entry| entry.path()).collect())
}

/// As far as this account can see. A placeholder is sparse, so it takes less room than its length.
pub fn bytes_in(path: &Path) -> u64 {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => {
            fs::read_dir(path).into_iter().flatten().flatten().map(|entry| bytes_in(&entry.path())).sum()
        }
        found => found.map_or(0, |file| file.len().min(file.blocks() * 512)),
    }
}

/// Locks it if no import is using it, and none has been started in it within `grace`.
pub fn lock_if_abandoned(workspace: &Path, grace: Duration) -> Option<File> {
    let started = workspace.join("private").metadata().or_else(|_| workspace.metadata()).ok()?.modified().ok()?;
    let directory = File::open(workspace).ok()?;
    (started.elapsed().ok()? >= grace && directory.try_lock().is_ok()).then_some(directory)
}
