//! `git-lfs-shell`: admits the git and LFS commands that this user may run, and nothing else.

use std::env;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process;
use std::sync::Arc;

use anyhow::{Context, Result};
use serde_json::Value;

use super::command::Command;
use crate::access::{self, Caller, Direction, Refs};
use crate::config::{self, Config, Role};
use crate::service::{Error, Session, audit};
use crate::sys;
use crate::text::printable;

pub fn run(user: Option<&str>, config_file: Option<&Path>, command: Option<&OsStr>) -> Result<()> {
    let config = Arc::new(Config::load(config_file)?);
    let refuse = |user: &str, error| audit::refusal(&config, user, None, "shell", Error::forbidden(error), Value::Null);
    let caller = Caller::of_shell(&config, user).map_err(|error| refuse(&sys::account_name(sys::uid()), error))?;
    // As a login shell we get `-c` from the client, so it is never taken for a command line of our own.
    let line = command.map(OsStr::to_owned).or_else(|| env::var_os("SSH_ORIGINAL_COMMAND"));
    let Some(line) = line.filter(|line| !line.is_empty()) else { return greet(&config, &caller) };
    match Command::parse(&line).map_err(|error| refuse(caller.name(), error))? {
        Command::Lfs(program, target) => super::serve(program, config, caller, &target),
        Command::Git(name, target) => {
            let what = format!("git-{name}");
            let session = Session::open(config, caller, &target.path, target.direction, &what)?;
            session.check_direction(&what)?;
            exec_git(name, &session)
        }
    }
}

/// Becomes git, so that the streams, `GIT_PROTOCOL` and the exit code are its own.
fn exec_git(subcommand: &str, session: &Session) -> Result<()> {
    let mut git = process::Command::new("git");
    for variable in access::INHERITED {
        git.env_remove(variable);
    }
    // For the hooks.
    git.env(access::USER_VARIABLE, session.user());
    git.envs(session.config.file.iter().map(|file| (config::VARIABLE, file)));
    if let (Direction::Upload, Refs::Only(refs)) = (session.direction(), &session.rights().refs) {
        // git refuses to update a hidden ref.
        git.args(["-c", "receive.hideRefs=refs"]);
        for name in refs {
            git.args(["-c", &format!("receive.hideRefs=!{name}")]);
        }
    }
    Err(git.arg(subcommand).arg(&session.repo.git_dir).exec()).context("the server cannot start git")
}

fn greet(config: &Config, caller: &Caller) -> Result<()> {
    let repos = caller.root.list().ok().context("the server cannot list its repositories; check host.root")?;
    let mut lines = Vec::new();
    for repo in repos {
        let rights = access::rights(config, caller, &repo, Direction::Upload).unwrap_or(Role::None.into());
        let limit = match rights.refs {
            _ if rights.role == Role::None => continue,
            Refs::Only(refs) => format!(" (only {})", refs.join(", ")),
            _ => String::new(),
        };
        lines.push(format!("  {:<5}  {}{limit}\n", rights.role.name(), printable(repo.name.as_str())));
    }
    let offer = if lines.is_empty() { "no repository yet." } else { "these repositories:" };
    let name = printable(caller.name());
    Ok(write!(io::stdout(), "Hello, {name}. There is no shell here. You may use {offer}\n{}", lines.concat())?)
}
