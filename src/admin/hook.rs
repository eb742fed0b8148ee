//! `hook pre-receive` and `hook post-receive`, which git runs, and `hook install`.

use std::env;
use std::io::{self, BufRead};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::hook_files;
use super::output::{say, warn};
use super::targets::{self, Targets};
use crate::access::Caller;
use crate::config::Config;
use crate::repo::history::Update;
use crate::service::Session;
use crate::text::is_hex;

/// A refusal of thousands of files is cut to this many lines and the cure.
const MAX_REASONS: usize = 50;

#[derive(clap::Subcommand)]
pub enum Command {
    /// For git: refuse a push that changes another's locked file, or points to an object that is not here
    PreReceive,
    /// For git: with locks.releaseOnPush, release the pusher's locks on what reached the default branch
    PostReceive,
    /// Put both hooks in place; a hook that exists is never overwritten
    Install(Targets),
}

pub fn run(command: Command, config: Config, named_file: Option<&Path>) -> Result<()> {
    match command {
        Command::PreReceive => {
            let reasons = session(config)?.check_push(&updates()?)?;
            let Some((cure, reasons)) = reasons.split_last() else { return Ok(()) };
            reasons.iter().take(MAX_REASONS).for_each(warn);
            if reasons.len() > MAX_REASONS {
                warn(format!("and {} more", reasons.len() - MAX_REASONS));
            }
            bail!("{cure}")
        }
        Command::PostReceive => {
            let released = session(config)?.release_after_push(&updates()?)?;
            Ok(released.iter().try_for_each(|lock| say(format!("released your lock on {}", lock.path)))?)
        }
        Command::Install(targets) => targets.each(config, |session| hook_files::install(&session.repo, named_file)),
    }
}

fn session(config: Config) -> Result<Session> {
    let root = Caller::from_environment(&config)?.root;
    let git_dir = env::var_os("GIT_DIR").unwrap_or(".".into());
    let here = targets::at_path(&root, git_dir.as_ref()).context("this is for git to run, in a repository")?;
    // gitolite may know it by the name of a link.
    let known =
        env::var_os("GL_REPO").and_then(|name| root.find(name.as_ref()).ok()).filter(|repo| repo.dir == here.dir);
    targets::session(Arc::new(config), known.unwrap_or(here))
}

fn updates() -> Result<Vec<Update>> {
    let parse = |line: io::Result<Vec<u8>>| {
        let line = String::from_utf8_lossy(&line?).into_owned();
        let id = |id: &str| id.contains(|digit| digit != '0').then(|| id.to_owned());
        match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
            [old, new, name] if is_hex(old) && is_hex(new) => {
                Ok(Update { old: id(old), new: id(new), name: name.to_owned() })
            }
            _ => bail!("expected git's lines of OLD NEW REF on standard input"),
        }
    };
    io::stdin().lock().split(b'\n').filter(|line| !line.as_ref().is_ok_and(Vec::is_empty)).map(parse).collect()
}
