//! Rights from `gitolite access`. gitolite checks nothing for a command of ours, so we must ask, and must repeat
//! what its triggers do before a push.

use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, anyhow};

use super::command::{self, Output};
use super::rights::{Refs, Rights};
use crate::config::Role;
use crate::object::Direction;
use crate::repo::{Repo, RepoName};
use crate::sys;

/// Stands for a ref that was not named: only a rule for all branches covers it. gitolite's own `any`
/// would let in whoever may write somewhere.
const UNNAMED_REF: &str = "refs/heads/@";

const ADMIN_REPO: &str = "gitolite-admin";

/// The file that `gitolite writable off` leaves, with its message in it.
const DOWN_FILE: &str = ".gitolite.down";

/// gitolite sets this for every program that it starts.
const LOG_VARIABLE: &str = "GL_LOGFILE";

pub fn rights(user: &str, repo: &RepoName, direction: Direction) -> Result<Rights> {
    let role = role(user, repo.as_str(), direction)?;
    let mirror_of = if role >= Role::Write { mirror_master(repo.as_str())? } else { None };
    // The master updates its copies under this name.
    let mirror_of = mirror_of.filter(|master| user != format!("server-{master}"));
    Ok(Rights { role, refs: Refs::Gitolite, mirror_of })
}

/// Each question starts Perl, so this asks no more than it needs. In gitolite's rules `W` includes `R`.
fn role(user: &str, repo: &str, direction: Direction) -> Result<Role> {
    if !is_valid_name(repo) {
        // A broken gitolite must fail for this name as it does for any other.
        allows(ADMIN_REPO, user, "R", "any")?;
        return Ok(Role::None);
    }
    let is_upload = direction == Direction::Upload;
    let role = if is_upload && allows(repo, user, "W", "any")? {
        Role::Write
    } else if allows(repo, user, "R", "any")? {
        Role::Read
    } else {
        return Ok(Role::None);
    };
    Ok(if is_upload && allows(ADMIN_REPO, user, "W", "any")? { Role::Admin } else { role })
}

/// gitolite would take any other name for an option, a group or a pattern, or would die on it.
fn is_valid_name(repo: &str) -> bool {
    repo.starts_with(|c: char| c.is_ascii_alphanumeric())
        && repo.chars().all(|c| c.is_ascii_alphanumeric() || "-._@/+".contains(c))
        && !repo.contains("..")
        && !repo.split('/').any(|part| part.ends_with(".git"))
}

pub fn may_write_ref(user: &str, repo: &RepoName, full_ref: Option<&str>) -> Result<bool> {
    // gitolite dies on other characters.
    let plain = |name: &&str| name.chars().all(|c| c.is_ascii_alphanumeric() || "-._@/+,".contains(c));
    allows(repo.as_str(), user, "W", full_ref.filter(plain).unwrap_or(UNNAMED_REF))
}

/// The message of `gitolite writable off`, if that holds for the repository. This starts no process, so every
/// write can check it.
pub fn down_message(repo: &Repo) -> Option<String> {
    let directories = sys::home().into_iter().chain([repo.dir.clone()]);
    let file = directories.map(|directory| directory.join(DOWN_FILE)).find(|file| file.is_file())?;
    let bytes = fs::read(file).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let words: Vec<_> = text.split_whitespace().collect();
    Some(if words.is_empty() { "no reason was given".to_owned() } else { words.join(" ") })
}

/// The host that takes the pushes, if this one only has a mirror copy of the repository.
fn mirror_master(repo: &str) -> Result<Option<String>> {
    let Some(this_host) = setting(&["query-rc", "HOSTNAME"])? else { return Ok(None) };
    let master = setting(&["git-config", repo, "gitolite-options.mirror.master"])?;
    Ok(master.filter(|master| *master != this_host))
}

fn setting(args: &[&str]) -> Result<Option<String>> {
    let output = run(args)?;
    match output.status.code() {
        Some(0) => Ok(Some(output.stdout.trim().to_owned()).filter(|value| !value.is_empty())),
        Some(1) if fatal_line(&output).is_none() => Ok(None),
        _ => Err(failure(args[0], &output)),
    }
}

fn allows(repo: &str, user: &str, permission: &str, on_ref: &str) -> Result<bool> {
    let output = run(&["access", repo, user, permission, on_ref])?;
    match output.status.code() {
        Some(0) => Ok(true),
        // gitolite also exits with 1 when it cannot write its log.
        Some(1) if output.stdout.contains("DENIED") => Ok(false),
        _ => Err(failure("access", &output)),
    }
}

fn run(args: &[&str]) -> Result<Output> {
    let mut gitolite = Command::new("gitolite");
    gitolite.args(args).stderr(Stdio::piped());
    if env::var_os(LOG_VARIABLE).is_none() {
        // gitolite did not start us, and under systemd its log directory is read-only.
        gitolite.env(LOG_VARIABLE, "/dev/null");
    }
    command::run(&mut gitolite).with_context(|| format!("gitolite {} failed on the server", args[0]))
}

fn fatal_line(output: &Output) -> Option<&str> {
    output.stderr.lines().find_map(|line| line.strip_prefix("FATAL: "))
}

/// The client sees this error, so a path of the server is cut down to its last component.
fn failure(subcommand: &str, output: &Output) -> anyhow::Error {
    let line = fatal_line(output).or_else(|| output.stderr.lines().next()).unwrap_or("it gave no reason");
    let words: Vec<_> = line.split(' ').filter_map(|word| word.rsplit('/').next()).collect();
    anyhow!("gitolite {subcommand} failed on the server ({}): {}", output.status, words.join(" "))
}
