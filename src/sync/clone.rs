//! `clone`: the commits first, then the objects, and only then the work tree, so that git-lfs finds them all here.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::Result;

use super::local::{Local, run_git};
use super::progress::tell;
use super::remote::Remote;
use super::settings::variable_is_true;
use super::{fetch, install};
use crate::object::Direction;

pub fn run(url: &str, directory: Option<PathBuf>, git_args: &[OsString]) -> Result<()> {
    let has_option = |names: &[&str]| {
        let given = git_args.iter().filter_map(|arg| arg.to_str()?.split('=').next());
        given.into_iter().any(|option| names.contains(&option))
    };
    let is_bare = has_option(&["--bare", "--mirror"]);
    let directory =
        directory.unwrap_or_else(|| format!("{}{}", default_name(url), if is_bare { ".git" } else { "" }).into());
    run_git(
        "git clone",
        Command::new("git").args(["clone", "--no-checkout"]).args(git_args).args(["--", url]).arg(&directory),
    )?;

    let local = Local::open(&directory)?;
    let mut remote = Remote::find(&local, &local.default_remote(Direction::Download)?, Direction::Download)?;
    let fetched = if variable_is_true("GIT_LFS_SKIP_SMUDGE") {
        Ok(None)
    } else {
        fetch::fetch(&local, &mut remote, &fetch::Args::default())
    };
    set_up_git_lfs(&local)?;
    install::in_clone(&local, &mut remote)?;
    drop(remote);

    if !is_bare && !has_option(&["-n", "--no-checkout"]) && local.head()?.is_some() {
        let mut checkout = local.command(["checkout", "--quiet", "--force"]);
        if fetched.is_err() {
            // An object that failed has been named already. Its file is left as a pointer, and the others are checked out.
            checkout.env("GIT_LFS_SKIP_DOWNLOAD_ERRORS", "1");
        }
        run_git("git checkout", &mut checkout)?;
        if has_option(&["--recurse-submodules", "--recursive"]) {
            run_git("git submodule", &mut local.command(["submodule", "update", "--init", "--recursive"]))?;
        }
    }
    fetched?.iter().for_each(tell);
    Ok(())
}

/// The directory that git itself would choose.
fn default_name(url: &str) -> &str {
    let path = url.trim_end_matches('/');
    let path = path.strip_suffix("/.git").or_else(|| path.strip_suffix(".git")).unwrap_or(path);
    path.rsplit(['/', ':']).next().unwrap_or(path)
}

/// git-lfs adds its hooks when it first runs in a repository, but stops at one that is not its own, as ours will be.
fn set_up_git_lfs(local: &Local) -> Result<()> {
    if local.settings.get("filter.lfs.process").is_none() {
        return run_git("git lfs install", local.command(["lfs", "install", "--local"]).stdout(Stdio::null()));
    }
    // This fails if the user's template has hooks of their own, which is no reason to stop.
    let _ = local.command(["lfs", "update"]).output();
    Ok(())
}
