//! A mirror's git data.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{fs, io};

use anyhow::{Context, Result, ensure};

use super::source::identity;
use crate::sync::local::{Local, run_git};
use crate::sync::rename::rename;
use crate::text::random_hex;
use crate::trace::Traced;

/// A killed `git clone` leaves a repository that no fetch can mend. So the first clone goes into this subdirectory, and
/// as long as that exists, the next run starts again.
const UNFINISHED: &str = ".unfinished-clone";

pub fn update(url: &str, directory: &Path) -> Result<()> {
    let is_empty = fs::read_dir(directory).map_or(!directory.exists(), |mut entries| entries.next().is_none());
    if is_empty || directory.join(UNFINISHED).exists() { clone(url, directory) } else { fetch(url, directory) }
}

fn clone(url: &str, directory: &Path) -> Result<()> {
    let (existed, unfinished) = (directory.exists(), directory.join(UNFINISHED));
    let failed = || format!("cannot make a mirror in {}", directory.display());
    fs::create_dir_all(&unfinished).with_context(failed)?;
    remove_entries(directory, &unfinished).with_context(failed)?;
    // The git of a killed run may still be writing there, so each run has a name of its own.
    let draft = unfinished.join(random_hex::<4>());
    let _ = remove_entries(&unfinished, &draft);

    let mut git = Command::new("git");
    let cloned = run_git("git clone", git.args(["clone", "--mirror", "--origin=origin", "--", url]).arg(&draft));
    if cloned.is_err() {
        let _ = fs::remove_dir_all(if existed { &unfinished } else { directory });
        return cloned;
    }
    let move_up = || {
        for entry in fs::read_dir(&draft)?.collect::<io::Result<Vec<_>>>()? {
            rename(entry.path(), directory.join(entry.file_name()))?;
        }
        fs::remove_dir_all(&unfinished)
    };
    move_up().with_context(failed)
}

fn remove_entries(directory: &Path, except: &Path) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if entry.path() != except {
            if entry.file_type()?.is_dir() { fs::remove_dir_all(entry.path()) } else { fs::remove_file(entry.path()) }?;
        }
    }
    Ok(())
}

fn fetch(url: &str, directory: &Path) -> Result<()> {
    // A fetch with --prune would overwrite and delete the refs of any other repository.
    let shown = directory.display();
    ensure!(directory.join("HEAD").is_file(), "{shown} exists and is not a mirror; name a new or empty directory");
    let local = Local::open_self_contained(directory)?;
    let is_mirror = local.settings.flag("remote.origin.mirror") == Some(true);
    ensure!(is_mirror, "{shown} is a repository but not a mirror; name a new or empty directory");
    let known_url = local.settings.get("remote.origin.url").unwrap_or_default();
    let source = identity(known_url);
    ensure!(
        source == identity(url),
        "{shown} is a mirror of {source}; if that has moved, run 'git --git-dir . remote set-url origin NEW_URL' in the mirror"
    );
    if url != known_url && url.contains("://") {
        local.git.output(&["config", "remote.origin.url", url], "")?;
    }
    let mut ls_remote = local.command(["ls-remote", "--symref", "origin"]);
    let listing = ls_remote.stderr(Stdio::inherit()).traced_output().context("cannot start git")?;
    ensure!(listing.status.success(), "git ls-remote failed with {}", listing.status);
    let listing = String::from_utf8_lossy(&listing.stdout);
    ensure!(
        listing.contains("\trefs/") || local.git.refs()?.is_empty(),
        "the source has no refs at all, as after a rebuilt server, so {shown} was left as it is"
    );
    run_git("git fetch", &mut local.command(["fetch", "--prune", "origin"]))?;

    // A fetch leaves HEAD alone.
    if let Some(branch) = listing.lines().find_map(|line| line.strip_prefix("ref: ")?.strip_suffix("\tHEAD")) {
        local.git.output(&["symbolic-ref", "HEAD", branch], "")?;
    }
    Ok(())
}
