//! The command line of `git-lfs-sync`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{ExitCode, ExitStatus};

use anyhow::Result;
use clap::Parser;
use serde_json::{Value, json};

use super::bridge::{Client, Span};
use super::child::Parent;
use super::local::Local;
use super::mirror::Mirror;
use super::progress::warn;
use super::{agent, cache, clone, events, install, launch, ssh, stand_in, status, stop, wrappers};

/// Transfer Git LFS objects over SSH, with pipelining, compression, deltas and resume
///
/// Run it as 'git lfs-sync'. It runs stock git and git-lfs, which decide what to transfer, and carries the bytes for
/// them. With a server that does not offer Git LFS over pure SSH, git-lfs works as it always does.
#[derive(Parser)]
#[command(name = "git-lfs-sync", version = env!("LFS_HOST_VERSION"))]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run git clone, and install git-lfs-sync in the new repository and its submodules
    Clone {
        url: String,
        /// The directory to clone into [default: the last part of the URL]
        #[arg(value_name = "DIR")]
        directory: Option<PathBuf>,
        /// Options for git clone
        #[arg(last = true, value_name = "GIT_CLONE_ARGS")]
        git_args: Vec<OsString>,
    },
    /// Run git pull, and then git lfs pull if pointers are left
    Pull {
        /// [default: the remote of the current branch]
        remote: Option<String>,
        /// Arguments for git pull
        #[arg(last = true, value_name = "GIT_PULL_ARGS")]
        git_args: Vec<OsString>,
    },
    /// Run git lfs fetch; with --all, a version that has expired on the server is only a warning
    Fetch(GitLfs),
    /// Run git lfs push, by default for the current branch and its remote
    Push(GitLfs),
    /// Run git lfs prune
    Prune(GitLfs),
    /// Run any command, such as a build script, so that its git and git-lfs commands transfer through git-lfs-sync
    Run {
        #[arg(required = true, allow_hyphen_values = true, trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// Say for each remote whether plain git commands transfer through git-lfs-sync, and if not, why
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show the cache that clones share, which lfs-sync.cache names, or empty it
    Cache {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Remove all of its objects; no clone loses any
        #[arg(long)]
        clear: bool,
    },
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
    /// For git's pre-push hook: run git lfs pre-push
    PrePush(GitLfs),
    /// For git's filter.lfs.process: run git lfs filter-process
    FilterProcess(GitLfs),
    /// For git-lfs: act as the standalone transfer agent that an earlier release has set up
    Agent,
    /// For git-lfs under the bridge: wait for each download
    #[command(hide = true)]
    Adapter,
}

#[derive(clap::Args)]
struct GitLfs {
    /// Show no progress bar and no summary
    #[arg(short, long)]
    quiet: bool,
    /// The options and operands of the git-lfs command
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    args: Vec<OsString>,
}

/// Runs `git-lfs-sync` with this process's arguments and streams.
pub fn main() -> ExitCode {
    let outcome = if let Some(args) = ssh::stand_in_args() {
        stand_in::run(&args)
    } else {
        // A status on Windows has 32 bits, and its last byte alone could read as success.
        let code = |status: ExitStatus| status.code().and_then(|code| u8::try_from(code).ok()).unwrap_or(1);
        run(Arguments::parse()).map(|status| ExitCode::from(code(status)))
    };
    stop::pass_interrupt_on();
    outcome.unwrap_or_else(|error| {
        warn(error);
        ExitCode::FAILURE
    })
}

fn run(Arguments { command }: Arguments) -> Result<ExitStatus> {
    let parent = || Parent::start(Span::OneCommand);
    let done = |outcome: Result<()>| outcome.map(|()| ExitStatus::default());
    match command {
        Command::Clone { url, directory, git_args } => clone::run(&mut parent()?, &url, directory, &git_args),
        Command::Pull { remote, git_args } => wrappers::pull(&parent()?, remote, &git_args),
        Command::Fetch(GitLfs { args, .. }) => wrappers::fetch(&parent()?, &args),
        Command::Push(GitLfs { args, .. }) => wrappers::push(&parent()?, args),
        Command::Prune(GitLfs { args, .. }) => parent()?.git_lfs("prune", &args),
        Command::PrePush(GitLfs { args, .. }) => wrappers::pre_push(&mut parent()?, args),
        Command::FilterProcess(GitLfs { args, .. }) => wrappers::filter_process(&parent()?, args),
        Command::Run { command } => {
            Parent::start(Span::ManyCommands)?.run(launch::typed_command(&command[0]).args(&command[1..]))
        }
        Command::Status { json } => done(status::run(&Local::here()?.with_lfsconfig()?, json)),
        Command::Cache { json, clear } => done(cache::run(json, clear)),
        Command::Install => done(install::run(&Local::here()?)),
        Command::Uninstall => done(install::undo(&Local::here()?)),
        Command::Mirror { url, directory } => done(Mirror::update_refs(&url, &directory)?.fetch_objects()),
        Command::Agent => done(agent::run()),
        Command::Adapter => done(events::serve(|_, _| {
            let mut bridge = Client::connect()?;
            Ok(move |object, action: &Value| {
                let href = action["href"].as_str().unwrap_or_default();
                bridge.post(href.trim_start_matches(&bridge.address.url()), json!(object))
            })
        })),
    }
}
