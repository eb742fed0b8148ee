//! `install` and `uninstall`: a repository's `filter.lfs.process` and its pre-push hook.

use std::env;
use std::env::consts::EXE_SUFFIX;
use std::path::{MAIN_SEPARATOR, PathBuf};

use anyhow::{Context, Result};

use super::hook;
use super::local::Local;
use super::progress::{tell, warn};
use super::settings::{FILTER_MARK, STANDALONE_AGENT};
use crate::text::shell_word;

const FILTER_KEY: &str = "filter.lfs.process";

/// Where the program is missing, as in a container, git-lfs runs. `filter.lfs.smudge` shows whether it is to skip.
const RUN_FILTER: &str = "test -x \"$lfs_sync\" && exec \"$lfs_sync\" filter-process; \
    exec git-lfs filter-process $(git config filter.lfs.smudge | grep -o -e --skip)";

pub fn run(local: &Local) -> Result<()> {
    in_repository(local).map(|()| tell("Installed git-lfs-sync in this repository"))
}

pub fn in_repository(local: &Local) -> Result<()> {
    let program = program_path()?;
    let program =
        shell_word(&program.to_str().context("this program's path is not UTF-8")?.replace(MAIN_SEPARATOR, "/"));
    if local.settings.get("filter.lfs.clean").is_none() {
        local.git.output(&["lfs", "install", "--local", "--skip-repo"], "")?;
    }
    if !hook::install(local, &program)? {
        warn(format!("{}; until then, git-lfs serves each push", hook::advice(local)));
    }
    remove_settings(local)?;
    // The last value counts, so one that the repository had stays in place for `uninstall`.
    let filter = format!("{FILTER_MARK}{program}; {RUN_FILTER}");
    local.git.output(&["config", "--local", "--add", FILTER_KEY, &filter], "").map(drop)
}

/// An absolute path, because a GUI may have another PATH than the user's shell. A link on the PATH is better than its
/// target, which some package managers move with each upgrade.
fn program_path() -> Result<PathBuf> {
    let program = env::current_exe()?;
    let (search_path, target) = (env::var_os("PATH").unwrap_or_default(), program.canonicalize().ok());
    let mut candidates = env::split_paths(&search_path).map(|dir| dir.join(format!("git-lfs-sync{EXE_SUFFIX}")));
    let link =
        candidates.find(|path| path.is_absolute() && path.canonicalize().is_ok_and(|found| Some(found) == target));
    Ok(link.unwrap_or(program))
}

/// Removes our filter, and the transfer agent of an earlier release. Returns whether there was either.
fn remove_settings(local: &Local) -> Result<bool> {
    let mut was_set = false;
    let mut unset = |key: &str, value_pattern: &str| -> Result<()> {
        if local.git.ask(&["config", "--local", "--get", key, value_pattern])?.is_some() {
            local.git.output(&["config", "--local", "--unset-all", key, value_pattern], "")?;
            was_set = true;
        }
        Ok(())
    };
    for (key, _) in local.settings.for_any_url("standalonetransferagent") {
        unset(key, &format!("^{STANDALONE_AGENT}$"))?;
    }
    unset(&format!("lfs.customtransfer.{STANDALONE_AGENT}.path"), "")?;
    unset(&format!("lfs.customtransfer.{STANDALONE_AGENT}.args"), "")?;
    unset(FILTER_KEY, &format!("^{FILTER_MARK}"))?;
    Ok(was_set)
}

pub fn undo(local: &Local) -> Result<()> {
    let was_installed = hook::uninstall(local)? | remove_settings(local)?;
    tell(if was_installed {
        "Uninstalled git-lfs-sync from this repository"
    } else {
        "git-lfs-sync was not installed here"
    });
    Ok(())
}
