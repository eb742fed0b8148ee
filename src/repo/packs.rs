//! Finding and checking git's packs.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::git::Git;

/// The path of each `.pack` file that git would use in an `objects` directory, in order.
pub fn packs_in(objects: &Path) -> Result<Vec<PathBuf>> {
    let directory = objects.join("pack");
    let entries = match fs::read_dir(&directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.with_context(|| format!("cannot list {}", directory.display()))?,
    };
    let mut files: Vec<PathBuf> = entries.map(|entry| Ok(entry?.path())).collect::<Result<_>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "pack") && is_whole_pack(file));
    files.sort();
    Ok(files)
}

/// git passes over a pack without its index.
pub fn is_whole_pack(pack: &Path) -> bool {
    pack.exists() && pack.with_extension("idx").exists()
}

impl Git {
    /// Hashes all that is in the packs of an `objects` directory.
    pub fn corrupt_packs(&self, objects: &Path) -> Result<Vec<PathBuf>> {
        // If git cannot run at all, every pack would look corrupt.
        self.output(&["rev-parse"], "")?;
        let is_corrupt = |pack: &PathBuf| self.output(&["verify-pack", &pack.to_string_lossy()], "").is_err();
        // A `git gc` at the same time may have removed the pack.
        Ok(packs_in(objects)?.into_iter().filter(|pack| is_corrupt(pack) && is_whole_pack(pack)).collect())
    }
}
