//! The commands that only fill in some arguments, and then run git or git-lfs.

use std::ffi::OsString;
use std::fs;
use std::process::ExitStatus;

use anyhow::Result;

use super::child::{Parent, git};
use super::endpoint::Endpoint;
use super::local::Local;
use super::remote::Remote;
use super::stand_in::{FETCH_ARGS_VARIABLE, FILTER_VARIABLE};
use crate::object::Direction;
use crate::repo::pointer::{self, UnknownKeys};

/// So many paths fit into a command line on any system.
const PATHS_PER_COMMAND: usize = 100;

fn is_option(arg: &OsString) -> bool {
    arg.as_encoded_bytes().starts_with(b"-")
}

/// With `--all`, the bridge skips the versions that have expired.
pub fn fetch(parent: &Parent, args: &[OsString]) -> Result<ExitStatus> {
    parent.run(git(["lfs", "fetch"]).args(args).env(FETCH_ARGS_VARIABLE, args.join(" ".as_ref())))
}

/// Unlike `git lfs push`, this needs no remote and no ref.
pub fn push(parent: &Parent, mut args: Vec<OsString>) -> Result<ExitStatus> {
    let operands = args.iter().filter(|arg| !is_option(arg)).count();
    let needs_no_ref = |arg: &OsString| ["--all", "-a", "--stdin", "--object-id", "-o"].iter().any(|flag| arg == flag);
    let local = Local::here()?;
    if operands == 0 {
        args.push(local.default_remote(Direction::Upload)?.into());
    }
    if operands <= 1 && !args.iter().any(needs_no_ref) {
        args.push(local.current_branch()?.as_deref().unwrap_or("HEAD").into());
    }
    parent.git_lfs("push", &args)
}

/// git runs the hook once for each URL of a remote. git-lfs would send the objects to the last one only, and leave the
/// other servers with pointers. After the first push, the tracking branches say nothing about the others.
pub fn pre_push(parent: &mut Parent, mut args: Vec<OsString>) -> Result<ExitStatus> {
    if let [name, url] = &args.iter().map(|arg| arg.to_string_lossy().into_owned()).collect::<Vec<_>>()[..]
        && let [first, _, ..] = parent.settings.push_urls(name)[..]
        && let Ok(endpoint) = Endpoint::find(&parent.settings, url, Direction::Upload)
        && endpoint.remote(&parent.settings, Direction::Upload, true).and_then(Remote::connected).is_ok()
    {
        if Endpoint::find(&parent.settings, first, Direction::Upload)?.ssh == endpoint.ssh {
            parent.configure(&format!("remote.{name}.pushurl"), url);
        } else {
            args[0] = url.into();
        }
    }
    parent.git_lfs("pre-push", &args)
}

/// Our filter hides the one that `git lfs install --skip-smudge` sets, so it passes that option on.
pub fn filter_process(parent: &Parent, mut args: Vec<OsString>) -> Result<ExitStatus> {
    args.extend(parent.settings.skips_smudge().then(|| "--skip".into()));
    parent.run(git(["lfs", "filter-process"]).args(args).env(FILTER_VARIABLE, "1"))
}

pub fn pull(parent: &Parent, mut remote: Option<String>, args: &[OsString]) -> Result<ExitStatus> {
    let local = Local::here()?;
    // A branch among the arguments needs a remote before it.
    if remote.is_none() && !args.iter().all(is_option) {
        let upstream = local.settings.get(&format!("branch.{}.remote", local.current_branch()?.unwrap_or_default()));
        remote = Some(upstream.map_or_else(|| local.default_remote(Direction::Download), |name| Ok(name.into()))?);
    }
    let mut status = parent.run(git(["pull"]).args(&remote).args(args))?;
    if !status.success() || local.settings.skips_smudge() {
        return Ok(status);
    }
    let left = pointers_in_work_tree(&local)?;
    // git-lfs would also download the files that a sparse checkout leaves out.
    let names_paths =
        local.settings.flag("core.sparsecheckout") == Some(true) && local.settings.get("lfs.fetchinclude").is_none();
    for paths in left.chunks(if names_paths { PATHS_PER_COMMAND } else { usize::MAX }) {
        let pattern = |path: &String| format!("/{}", path.replace([',', '*', '[', ']', '\\'], "?"));
        let include = names_paths.then(|| format!("--include={}", Vec::from_iter(paths.iter().map(pattern)).join(",")));
        let pulled = parent.run(git(["lfs", "pull"]).args(include).args(remote.iter().filter(|name| *name != ".")))?;
        if !pulled.success() {
            status = pulled;
        }
    }
    Ok(status)
}

fn pointers_in_work_tree(local: &Local) -> Result<Vec<String>> {
    let is_pointer = |path: &&str| {
        let file = local.work_tree.clone().unwrap_or_default().join(path);
        fs::metadata(&file).is_ok_and(|metadata| metadata.len() < 1024)
            && fs::read(&file).is_ok_and(|bytes| pointer::parse(&bytes, UnknownKeys::Refused).is_some())
    };
    let listing = local.git.lossy_output(&["ls-files", "-z", ":(attr:filter=lfs)"])?;
    Ok(listing.split_terminator('\0').filter(is_pointer).map(str::to_owned).collect())
}
