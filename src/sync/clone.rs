//! `clone`: `git clone`, and then `install`.

use std::ffi::OsString;
use std::path::{PathBuf, is_separator};
use std::process::ExitStatus;

use anyhow::Result;

use super::child::{Parent, git};
use super::install;
use super::local::Local;
use super::progress::{tell, warn};
use super::stand_in::{FILTER_VARIABLE, KEEP_LOGIN_VARIABLE};
use crate::text::shell_word;

const STOCK_FILTER: &str = "git-lfs filter-process";

pub fn run(parent: &mut Parent, url: &str, directory: Option<PathBuf>, args: &[OsString]) -> Result<ExitStatus> {
    let has_option = |names: &[&str]| {
        args.iter().filter_map(|arg| arg.to_str()?.split('=').next()).any(|option| names.contains(&option))
    };
    let suffix = if has_option(&["--bare", "--mirror"]) { ".git" } else { "" };
    let directory = directory.unwrap_or_else(|| format!("{}{suffix}", default_name(url)).into());
    let has_filter_option = args.iter().any(|arg| arg.to_string_lossy().to_lowercase().contains("filter.lfs."));
    let filter = parent.settings.get("filter.lfs.process");
    let is_stock = filter.is_none_or(|command| command == STOCK_FILTER);
    if filter.is_none() {
        parent.configure("filter.lfs.required", "true");
    }
    if is_stock && !has_filter_option {
        parent.configure("filter.lfs.process", &format!("{FILTER_VARIABLE}=1 {STOCK_FILTER}"));
    }
    // git refuses a directory that has a repository, and leaves the new one in place if only the checkout fails.
    let is_repository = || [".git", "HEAD"].iter().any(|name| directory.join(name).exists());
    let was_repository = is_repository();
    let mut clone = git(["clone"]);
    if parent.settings.may_share_login() {
        clone.env(KEEP_LOGIN_VARIABLE, "1");
    }
    let mut status = parent.run(clone.args(args).args(["--", url]).arg(&directory))?;
    if was_repository || !is_repository() {
        return Ok(status);
    }

    let local = Local::open(&directory)?;
    let installed = install_everywhere(&local).map_err(|error| warn(format!("not installed: {error:#}")));
    if !status.success() && local.work_tree.is_some() {
        let mut steps = Vec::from_iter(installed.is_err().then_some("lfs-sync install"));
        // Only the second checkout has git-lfs make all lockable files read-only.
        steps.extend(["checkout --force", "checkout ."]);
        if has_option(&["--recurse-submodules", "--recursive"]) {
            steps.push("lfs-sync run git submodule update --init --recursive --force");
        }
        tell_how_to_finish(&directory.to_string_lossy(), &steps);
    }
    // A bare clone has no checkout that would download the objects.
    let has_commit = || local.git.existing(["HEAD"].into_iter()).is_ok_and(|found| !found.is_empty());
    if status.success() && local.work_tree.is_none() && !parent.settings.skips_smudge() && has_commit() {
        status = parent.run(&mut local.command(["lfs", "fetch"]))?;
    }
    Ok(status)
}

/// Each step has the arguments of one git command.
fn tell_how_to_finish(directory: &str, steps: &[&str]) {
    const START: &str = "What has been downloaded is kept. To finish the clone, run:";
    if cfg!(windows) {
        // cmd, PowerShell and Git Bash agree neither on `cd`, nor on `&&`, nor on single quotes.
        tell(START);
        steps.iter().for_each(|step| tell(format!("  git -C \"{}\" {step}", directory.replace('\\', "/"))));
    } else {
        tell(format!("{START} cd {} && git {}", shell_word(directory), steps.join(" && git ")));
    }
}

fn install_everywhere(local: &Local) -> Result<()> {
    install::in_repository(local)?;
    let Some(top) = local.work_tree.as_ref().filter(|top| top.join(".gitmodules").exists()) else { return Ok(()) };
    let list = ["submodule", "foreach", "--quiet", "--recursive", "printf '%s\\0' \"$displaypath\""];
    let paths = local.git.lossy_output(&list)?;
    paths.split_terminator('\0').try_for_each(|path| install::in_repository(&Local::open(&top.join(path))?))
}

/// The directory that git itself would choose.
fn default_name(url: &str) -> &str {
    let path = url.trim_end_matches(is_separator);
    let path = match path.strip_suffix(".git") {
        Some(work_tree) if work_tree.ends_with(is_separator) => work_tree.trim_end_matches(is_separator),
        _ => path,
    };
    let name = path.rsplit(|c| c == ':' || is_separator(c)).next().unwrap_or(path);
    [".git", ".bundle"].iter().find_map(|suffix| name.strip_suffix(suffix)).unwrap_or(name)
}

#[test]
fn the_directory_is_named_after_the_last_part_of_the_url() {
    for url in ["host:e", "git@host:a/e.git/", "ssh://host:22/e.git", "/a/e/.git", "/a/e.git//.git/", "e.bundle"] {
        assert_eq!(default_name(url), "e", "{url}");
    }
}
