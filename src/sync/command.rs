//! The command line of `git-lfs-sync`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use super::local::Local;
use super::mirror::Mirror;
use super::progress::warn;
use super::{agent, clone, fetch, install, push};

/// Transfer Git LFS objects over SSH, with pipelining, compression, deltas and resume
///
/// Run it as 'git lfs-sync'. It shares .git/lfs/objects with git-lfs, so the two can be mixed freely. For a remote that
/// does not offer Git LFS over pure SSH, it says so and runs git-lfs.
#[derive(Parser)]
#[command(name = "git-lfs-sync", version)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Clone a repository, fetch its objects, and install git-lfs-sync in it
    Clone {
        url: String,
        /// The directory to clone into [default: the last part of the URL]
        #[arg(value_name = "DIR")]
        directory: Option<PathBuf>,
        /// Options for git clone
        #[arg(last = true, value_name = "GIT_CLONE_ARGS")]
        git_args: Vec<OsString>,
    },
    /// Fetch the upstream's commits and their objects, then run git pull
    Pull {
        /// [default: the remote of the current branch]
        remote: Option<String>,
        /// Arguments for git pull
        #[arg(last = true, value_name = "GIT_PULL_ARGS")]
        git_args: Vec<String>,
    },
    /// Download the objects of some commits, as 'git lfs fetch' does
    Fetch(fetch::Args),
    /// Upload the objects of some refs, but not their commits, as 'git lfs push' does
    Push(push::Args),
    /// Make plain git commands in this repository transfer their objects through git-lfs-sync
    Install,
    /// Undo what install did
    Uninstall,
    /// Create or update a bare mirror with every ref and every object; no object is ever deleted
    Mirror {
        url: String,
        /// The mirror's directory
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// For git's pre-push hook: check locks and upload the objects of a push, in place of 'git lfs pre-push'
    PrePush {
        /// The remote's name, as git passes it
        remote: String,
        /// The remote's URL, as git passes it
        url: Option<String>,
    },
    /// For git-lfs: act as its standalone transfer agent
    Agent,
}

/// Runs `git-lfs-sync` with this process's arguments and streams.
pub fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            warn(error);
            ExitCode::FAILURE
        }
    }
}

fn run(Arguments { command }: Arguments) -> Result<()> {
    let here = || Local::open(Path::new("."));
    match command {
        Command::Clone { url, directory, git_args } => clone::run(&url, directory, &git_args),
        Command::Pull { remote, git_args } => fetch::pull(&here()?, remote, &git_args),
        Command::Fetch(args) => fetch::run(&here()?, args),
        Command::Push(args) => push::run(&here()?, args),
        Command::Install => install::run(&here()?),
        Command::Uninstall => install::undo(&here()?),
        Command::Mirror { url, directory } => Mirror::update_refs(&url, &directory)?.fetch_objects(),
        Command::PrePush { remote, url } => push::in_hook(&here()?, &remote, url.as_deref()),
        Command::Agent => agent::run(&here()?),
    }
}
