//! `push`, and the pre-push hook.
//!
//! Objects are offered unless the server is known to have their commits, which costs one line each if it has them. One
//! that neither side has fails the push if git-lfs would have tried to upload it.

use std::collections::HashSet;
use std::io::{self, Read, Write};
use std::process::Stdio;
use std::sync::LazyLock;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::local::{Local, run_git};
use super::locks::LockCheck;
use super::progress::{Progress, tell};
use super::remote::Remote;
use super::report::summarize;
use super::scan::{self, History, Version};
use super::settings::variable_is_true;
use super::tracking::Tracking;
use super::transfer::{self, Transfer};
use super::upload::Uploader;
use crate::object::{Direction, Oid};
use crate::repo::refs::{Ref, Update};

#[derive(clap::Args)]
pub struct Args {
    /// Offer every version in the history of the refs, or of all branches and tags if none is given
    #[arg(long)]
    all: bool,
    /// A remote's name or a URL [default: the remote that the current branch is pushed to]
    remote: Option<String>,
    /// Branches, tags or commits [default: the current branch]
    #[arg(value_name = "REF")]
    refs: Vec<String>,
}

/// What is pushed, and what the server is known to have.
struct Range {
    /// Each with the name that it has on the server.
    tips: Vec<Ref>,
    /// Commits whose objects need not be offered.
    on_server: Vec<String>,
}

pub fn run(local: &Local, args: Args) -> Result<()> {
    let name = args.remote.map_or_else(|| local.default_remote(Direction::Upload), Ok)?;
    let mut remote = Remote::find(local, &name, Direction::Upload)?;
    let tips = match (&args.refs[..], args.all) {
        ([], true) => local_refs(local)?,
        ([], false) => vec![resolve(local, "HEAD")?],
        (names, _) => names.iter().map(|name| resolve(local, name)).collect::<Result<_>>()?,
    };

    let mut for_git_lfs = vec!["push"];
    for_git_lfs.extend(args.all.then_some("--all"));
    for_git_lfs.push(&name);
    for_git_lfs.extend(args.refs.iter().map(String::as_str));
    let current_branch = local.current_branch()?.unwrap_or_else(|| "HEAD".to_owned());
    for_git_lfs.extend((args.refs.is_empty() && !args.all).then_some(current_branch.as_str()));

    let destination = local.settings.push_urls(&name).last().copied().unwrap_or(&name);
    let tracking = Tracking { local, name: &name, destination };
    let (on_server, offer) = if args.all {
        (Ok(Vec::new()), Offer::Required)
    } else {
        (tracking.trusted(&mut remote, &[]), Offer::IfPossible)
    };
    let outcome = on_server.and_then(|on_server| push(&tracking, &mut remote, &Range { tips, on_server }, offer));
    match remote.git_lfs_if_needed(local, outcome)? {
        Some(mut git_lfs) => run_git("git-lfs", git_lfs.args(for_git_lfs)),
        None => Ok(()),
    }
}

/// git gives a pre-push hook one line for each ref: its local name and id, then its name and id on the remote.
pub fn in_hook(local: &Local, name: &str, url: Option<&str>) -> Result<()> {
    let mut input = Vec::new();
    io::stdin().read_to_end(&mut input)?;
    if variable_is_true("GIT_LFS_SKIP_PUSH") {
        return Ok(());
    }
    // The name of a ref need not be UTF-8.
    let text = String::from_utf8_lossy(&input);
    let updates: Vec<Update> = text.lines().filter(|line| !line.is_empty()).map(parse_update).collect::<Result<_>>()?;
    let tips: Vec<Ref> = updates.iter().filter_map(Update::new_ref).collect();
    if tips.is_empty() {
        return Ok(());
    }
    let name = remote_with_url(local, name).unwrap_or(name);
    let mut remote = server_for(local, name, url)?;

    // Before a forced push, the remote's tip may be a commit that this repository has never seen.
    let known = local.git.existing(updates.iter().filter_map(|update| update.old.as_deref()))?;
    let tracking = Tracking { local, name, destination: url.unwrap_or(name) };
    let outcome = tracking.trusted(&mut remote, &known).and_then(|trusted| {
        push(&tracking, &mut remote, &Range { tips, on_server: [known, trusted].concat() }, Offer::IfPossible)
    });
    if let Some(mut git_lfs) = remote.git_lfs_if_needed(local, outcome)? {
        let mut child =
            git_lfs.args(["pre-push", name]).args(url).stdin(Stdio::piped()).spawn().context("cannot start git")?;
        // It may end without reading, and then its status says why.
        let _ = child.stdin.take().expect("stdin is piped").write_all(&input);
        ensure!(child.wait()?.success(), "git-lfs failed");
    }
    Ok(())
}

fn parse_update(line: &str) -> Result<Update> {
    // The local name is whatever the user typed, which may have spaces in it.
    let [old, name, new, _local_name] = line.rsplitn(4, ' ').collect::<Vec<_>>()[..] else {
        anyhow::bail!("expected the lines that git gives a pre-push hook on standard input");
    };
    Ok(Update::new(old, new, name))
}

fn resolve(local: &Local, name: &str) -> Result<Ref> {
    let id = local.must_resolve(name)?;
    let full_name =
        local.git.ask(&["rev-parse", "--quiet", "--verify", "--symbolic-full-name", "--end-of-options", name])?;
    Ok(Ref { name: full_name.filter(|full_name| !full_name.is_empty()).unwrap_or_else(|| name.to_owned()), id })
}

/// The branches and tags. The current branch comes first, so that it is the one that the server checks rights for.
pub fn local_refs(local: &Local) -> Result<Vec<Ref>> {
    let current = format!("refs/heads/{}", local.current_branch()?.unwrap_or_default());
    let mut refs = local.git.refs()?;
    refs.retain(|found| found.name.starts_with("refs/heads/") || found.name.starts_with("refs/tags/"));
    refs.sort_by_key(|found| found.name != current);
    Ok(refs)
}

/// The remote that has this URL as its only one, so that a push to the URL knows the remote's settings and branches.
fn remote_with_url<'a>(local: &'a Local, url: &str) -> Option<&'a str> {
    local.settings.remotes().into_iter().find(|name| local.settings.push_urls(name) == [url])
}

/// git runs the hook once for each URL of a remote, and each of those servers needs the objects.
fn server_for(local: &Local, name: &str, url: Option<&str>) -> Result<Remote> {
    let has_lfs_url =
        ["lfsurl", "lfspushurl"].iter().any(|key| local.settings.get(&format!("remote.{name}.{key}")).is_some());
    let one_of_several = url.filter(|_| local.settings.push_urls(name).len() > 1 && !has_lfs_url);
    Remote::find(local, one_of_several.unwrap_or(name), Direction::Upload)
}

/// What to do about the objects of commits that a tracking branch leads to.
#[derive(PartialEq)]
enum Offer {
    Required,
    IfPossible,
}

/// The commits of `tips` that no tracking branch of the remote leads to.
pub fn unpushed(local: &Local, remote: &str, tips: &[Ref], on_server: &[String]) -> Result<History> {
    let prefix = format!("refs/remotes/{remote}/");
    let tracking = local.git.refs()?.into_iter().filter(|found| found.name.starts_with(&prefix)).map(|found| found.id);
    scan::history(local, tips, &tracking.chain(on_server.iter().cloned()).collect::<Vec<_>>())
}

fn push(tracking: &Tracking<'_>, remote: &mut Remote, range: &Range, tracked: Offer) -> Result<()> {
    let Tracking { local, name, .. } = *tracking;
    let started = Instant::now();
    let on_ref = range.tips.first().map(|tip| tip.name.as_str());
    // The login takes longer than the scan, so they go side by side.
    let (lock_check, offered) = thread::scope(|scope| {
        let offered = scope.spawn(|| scan::history(local, &range.tips, &range.on_server));
        let lock_check = remote.connect().map(drop).and_then(|()| LockCheck::load(local, remote, on_ref));
        anyhow::Ok((lock_check?, offered.join().expect("a scan does not panic")?))
    })?;
    // What is new is a part of what is offered, so most pushes need no second scan.
    let mut changed_paths = offered.changed_paths;
    if lock_check.covers_any(&changed_paths) {
        changed_paths = unpushed(local, name, &range.tips, &range.on_server)?.changed_paths;
    }
    lock_check.check(&changed_paths)?;

    // Finding this out takes a login, so it waits until an object turns out to be missing on both sides.
    let required = LazyLock::new(|| {
        let on_server = [tracking.not_deleted()?, range.on_server.clone()].concat();
        let versions = scan::history(local, &range.tips, &on_server)?.versions;
        anyhow::Ok(versions.iter().map(|version| version.object.oid).collect::<HashSet<Oid>>())
    });
    let is_optional = |oid| required.as_ref().is_ok_and(|required| !required.contains(&oid));
    let allows_missing = local.settings.flag("lfs.allowincompletepush") == Some(true);
    let may_be_missing =
        |transfer: &Transfer| allows_missing || tracked == Offer::IfPossible && is_optional(transfer.object.oid);
    let to_transfer = |Version { object, path, previous }| Transfer::new(object, path, previous);
    let transfers: Vec<Transfer> = scan::each_object_once(offered.versions).into_iter().map(to_transfer).collect();

    let progress = Progress::bar("Uploading LFS objects", transfer::total_size(&transfers));
    let outcome =
        Uploader { local, on_ref, progress: &progress, may_be_missing: &may_be_missing }.run(remote, &transfers);
    drop(progress);
    lock_check.remind_of_own_locks(&changed_paths);
    let summary = summarize(&transfers, Direction::Upload, remote, started);
    outcome.and(summary).map(tell)
}
