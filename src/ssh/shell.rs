//! `git-lfs-shell`: admits the git and LFS commands that this user may run, and nothing else.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::sync::Arc;
use std::{env, fs, process};

use anyhow::{Context, Result};
use serde_json::Value;

use super::command::Command;
use super::{archive, program};
use crate::access::{self, Caller, Refs};
use crate::config::{self, Config, Role};
use crate::object::Direction;
use crate::service::{Error, Session, record_refusal};
use crate::text::{printable, use_of_quota};
use crate::{accounts, store, sys, trace};

pub fn run(user: Option<&str>, key: Option<&str>, config_file: Option<&Path>, command: Option<&OsStr>) -> Result<()> {
    let config = Arc::new(Config::load(config_file)?);
    let refuse = |user: &str, error| record_refusal(&config, user, None, "shell", Error::forbidden(error), Value::Null);
    let caller = Caller::of_shell(&config, user, key).map_err(|error| refuse(&accounts::name_of(sys::uid()), error))?;
    // As a login shell we get `-c` from the client, so it is never taken for a command line of our own.
    let line = command.map(OsStr::to_owned).or_else(|| env::var_os("SSH_ORIGINAL_COMMAND"));
    let Some(line) = line.filter(|line| !line.is_empty()) else { return greet(&config, &caller) };
    match Command::parse(&line).map_err(|error| refuse(caller.name(), error))? {
        Command::Lfs(program, target) => program::serve(program, config, caller, &target),
        Command::Git(name, target) => {
            let what = format!("git-{name}");
            let session = Session::open(config, caller, &target.path, target.direction, &what)?;
            session.check_direction(&what)?;
            if name == "upload-archive" && session.config.archive_lfs {
                return archive::run(&session);
            }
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
    if subcommand == "upload-pack" && sshd_may_have_dropped_protocol() && has_no_refs(&session.repo.dir) {
        // Only version 2 can name an unborn default branch, and git follows the version that the server answers in.
        git.env("GIT_PROTOCOL", "version=2");
    }
    trace::command(git.arg(subcommand).arg(&session.repo.git_dir));
    Err(git.exec()).context("the server cannot start git")
}

/// Our block for sshd_config accepts `GIT_PROTOCOL` and sets `SSH_USER_AUTH`. With `command=` there is no such block.
fn sshd_may_have_dropped_protocol() -> bool {
    let is_set = |name| env::var_os(name).is_some();
    is_set("SSH_CONNECTION") && !is_set("GIT_PROTOCOL") && !is_set("SSH_USER_AUTH")
}

/// Every fetch may ask this, so it starts no git. In doubt, as with a reftable, the answer is no.
fn has_no_refs(git_dir: &Path) -> bool {
    let none_packed = match File::open(git_dir.join("packed-refs")) {
        Ok(file) => BufReader::new(file).lines().all(|line| line.is_ok_and(|line| line.starts_with('#'))),
        Err(error) => error.kind() == io::ErrorKind::NotFound,
    };
    none_packed && holds_only_directories(&git_dir.join("refs"))
}

fn holds_only_directories(directory: &Path) -> bool {
    let Ok(mut entries) = fs::read_dir(directory) else { return false };
    entries.all(|entry| entry.is_ok_and(|entry| holds_only_directories(&entry.path())))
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
        let quota = config.space.quota_for(repo.name.as_str()).and_then(|size| {
            let used = store::open(config, &caller.root, &repo).and_then(|store| store.quota().estimate()).ok()?;
            Some(format!(", {}", use_of_quota(used, size)))
        });
        let quota = quota.unwrap_or_default();
        lines.push(format!("  {:<5}  {}{limit}{quota}\n", rights.role.name(), printable(repo.name.as_str())));
    }
    let offer = if lines.is_empty() { "no repository yet." } else { "these repositories:" };
    let name = printable(caller.name());
    Ok(write!(io::stdout(), "Hello, {name}. There is no shell here. You may use {offer}\n{}", lines.concat())?)
}
