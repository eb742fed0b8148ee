//! The two hook scripts in a repository: putting them there, and telling whether they are.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::command_line::{command_line, path_word};
use crate::config::{self, Config};
use crate::repo::Repo;
use crate::text::shell_word;
use crate::{durable, sys};

pub const HOOKS: [&str; 2] = ["pre-receive", "post-receive"];

/// Where git looks for this repository's hooks, which `core.hooksPath` can change.
pub fn directory(repo: &Repo) -> Result<PathBuf> {
    Ok(repo.dir.join(repo.git().ask(&["config", "--type=path", "core.hooksPath"])?.as_deref().unwrap_or("hooks")))
}

/// What `install` has done.
pub enum Installation {
    Written,
    Left(State),
}

/// Whether a hook's file calls us.
#[derive(PartialEq)]
pub enum State {
    /// git would run the file, and it would run a git-lfs-host that exists.
    InPlace,
    /// It names a git-lfs-host that is no longer at this path.
    CallsMissing(String),
    DoesNotCall,
}

pub fn state(directory: &Path, hook: &str) -> State {
    let file = directory.join(hook);
    let text = content(&file);
    let is_call = |line: &&str| {
        !line.trim_start().starts_with('#') && line.contains(&format!("hook {hook}")) && !is_fallback(line, hook)
    };
    let words = text.lines().filter(is_call).flat_map(|line| line.split('\'').skip(1).chain(line.split(' ')));
    let programs: Vec<&str> = words.filter(|word| word.ends_with("git-lfs-host")).collect();
    match programs.first() {
        _ if !fs::metadata(file).is_ok_and(|file| file.mode() & 0o100 != 0) => State::DoesNotCall,
        _ if programs.iter().any(|word| *word == "git-lfs-host" || Path::new(word).exists()) => State::InPlace,
        Some(program) => State::CallsMissing((*program).to_owned()),
        None => State::DoesNotCall,
    }
}

fn content(file: &Path) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}

fn is_fallback(line: &str, hook: &str) -> bool {
    line.starts_with("test -x ") && line.ends_with(&format!(" || exec git-lfs-host hook {hook}"))
}

/// If the file has only what any release of `script` writes, this is its line for the configuration, which may be empty.
fn own_config_line(file: &Path, hook: &str) -> Option<String> {
    let text = content(file);
    let lines: Vec<&str> = text.lines().filter(|line| !is_fallback(line, hook)).collect();
    let ["#!/bin/sh", config @ .., call] = &lines[..] else { return None };
    let program = call.strip_prefix("exec ")?.strip_suffix(&format!(" hook {hook}"))?.trim_matches('\'');
    let is_own = program.starts_with('/')
        && program.ends_with("/git-lfs-host")
        && call.starts_with(&format!("exec {} ", shell_word(program)))
        && config.iter().all(|line| line.starts_with(&config_line("")));
    (is_own && !file.is_symlink()).then(|| config.iter().flat_map(|line| [line, "\n"]).collect())
}

/// Writes one hook into the repository's `directory` for them, unless that would replace anything but an older one of ours.
pub fn install(repo: &Repo, directory: &Path, hook: &str, config_file: Option<&Path>) -> Result<Installation> {
    let file = directory.join(hook);
    let (found, own_line) = (state(directory, hook), own_config_line(&file, hook));
    let is_users = own_line.is_none() && fs::symlink_metadata(&file).is_ok();
    // The directory of core.hooksPath serves other repositories too, so it is the administrator's to change.
    if found == State::InPlace || is_users || directory != repo.dir.join("hooks") {
        return Ok(Installation::Left(found));
    }
    let named = config_file.map(path_word).transpose()?.map(|file| config_line(&file) + "\n");
    write(repo, &file, &script(hook, &named.or(own_line).unwrap_or_default())?)
        .with_context(|| format!("cannot write {}", file.display()))?;
    Ok(Installation::Written)
}

/// For a repository that is being restored. Our own hooks may name the program and the configuration of another machine.
pub fn renew(repo: &Repo, named_file: Option<&Path>, config: &Config) -> Result<()> {
    for hook in HOOKS {
        let file = repo.dir.join("hooks").join(hook);
        let Some(old_line) = own_config_line(&file, hook) else { continue };
        let named =
            named_file.or(config.file.as_deref().filter(|_| !old_line.is_empty())).map(path_word).transpose()?;
        let new = script(hook, &named.map(|file| config_line(&file) + "\n").unwrap_or_default())?;
        if new != content(&file) {
            write(repo, &file, &new).with_context(|| format!("cannot write {}", file.display()))?;
        }
    }
    Ok(())
}

/// git-lfs-shell passes on the file that it has used, which comes first.
fn config_line(file: &str) -> String {
    format!("[ -n \"${0}\" ] || export {0}={file}", config::VARIABLE)
}

fn script(hook: &str, config_line: &str) -> Result<String> {
    let program = command_line("git-lfs-host", None)?;
    let fallback = format!("test -x {program} || exec git-lfs-host hook {hook}");
    Ok(format!("#!/bin/sh\n{config_line}{fallback}\nexec {program} hook {hook}\n"))
}

fn write(repo: &Repo, file: &Path, script: &str) -> io::Result<()> {
    let directory = file.parent().unwrap_or(file);
    let owner = sys::is_root().then(|| fs::metadata(&repo.dir)).transpose()?;
    // Whoever may push must be able to run it, or git would pass it over.
    if !directory.exists() {
        fs::create_dir(directory)?;
        chown(directory, owner.as_ref().map(MetadataExt::uid), owner.as_ref().map(MetadataExt::gid))?;
        fs::set_permissions(directory, Permissions::from_mode(0o755))?;
    }
    durable::write_as(file, script, 0o755, owner.as_ref())
}
