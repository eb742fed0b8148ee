//! `hook pre-receive` and `hook post-receive`, which git runs, and `hook install`.

use std::env;
use std::io::{self, BufRead};
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::hook_files;
use super::output::{say, warn};
use super::targets::{self, Targets};
use crate::access::Caller;
use crate::config::Config;
use crate::repo::refs::Update;
use crate::service::push;
use crate::text::is_hex;
use crate::upkeep::Repository;

/// A refusal of thousands of files is cut to this many lines and the fix.
const MAX_REASONS: usize = 50;

#[derive(clap::Subcommand)]
pub enum Command {
    /// For git: refuse a push that changes another's locked file, points to an object that is not here, or breaks a rule of [push]
    PreReceive,
    /// For git: log the push, and with locks.releaseOnPush, release the pusher's locks on what reached the default branch
    PostReceive,
    /// Put both hooks in place, or mend ours after the program has moved; any other hook is never overwritten
    Install(Targets),
}

pub fn run(command: Command, config: Config, named_file: Option<&Path>) -> Result<()> {
    match command {
        Command::PreReceive => in_hook(&config, pre_receive),
        Command::PostReceive => in_hook(&config, post_receive),
        Command::Install(targets) => {
            targets.each(config, |repository| hook_files::install(&repository.repo, named_file))
        }
    }
}

fn pre_receive(repository: &Repository<'_>, pusher: &Caller, updates: &[Update]) -> Result<()> {
    let reasons = push::check(repository, pusher, updates)?;
    let Some((fix, reasons)) = reasons.split_last() else {
        // A full disk must not keep anyone from deleting a branch.
        push::record_former_tips(repository, updates).unwrap_or_else(warn);
        return Ok(());
    };
    reasons.iter().take(MAX_REASONS).for_each(warn);
    if reasons.len() > MAX_REASONS {
        warn(format!("and {} more", reasons.len() - MAX_REASONS));
    }
    bail!("{fix}")
}

fn post_receive(repository: &Repository<'_>, pusher: &Caller, updates: &[Update]) -> Result<()> {
    push::record(repository, updates).context("this push was not logged").unwrap_or_else(warn);
    push::revive(repository, pusher, updates).map_or_else(warn, |warnings| warnings.iter().for_each(warn));
    push::excuse_existing_clones(repository, updates).unwrap_or_else(warn);
    let released = push::release_locks(repository, updates)?;
    released.iter().try_for_each(|lock| say(format!("released your lock on {}", lock.path)))
}

/// Runs a hook's work on the repository that git has started it in, with the pusher as the actor.
fn in_hook(config: &Config, work: fn(&Repository<'_>, &Caller, &[Update]) -> Result<()>) -> Result<()> {
    let pusher = Caller::from_environment(config)?;
    let git_dir = env::var_os("GIT_DIR").unwrap_or(".".into());
    let here = targets::at_path(&pusher.root, git_dir.as_ref()).context("this is for git to run, in a repository")?;
    // gitolite may know the repository by the name of a link.
    let by_gitolite = env::var_os("GL_REPO").and_then(|name| pusher.root.find(name.as_ref()).ok());
    let repo = by_gitolite.filter(|repo| repo.dir == here.dir).unwrap_or(here);
    work(&Repository::new(config, &pusher.root, repo, pusher.name()), &pusher, &updates()?)
}

fn updates() -> Result<Vec<Update>> {
    let parse = |line: io::Result<Vec<u8>>| {
        let line = String::from_utf8_lossy(&line?).into_owned();
        match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
            [old, new, name] if is_hex(old) && is_hex(new) => Update::new(old, new, name),
            _ => bail!("expected git's lines of OLD NEW REF on standard input"),
        }
    };
    io::stdin().lock().split(b'\n').filter(|line| !line.as_ref().is_ok_and(Vec::is_empty)).map(parse).collect()
}
