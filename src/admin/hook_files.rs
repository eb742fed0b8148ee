//! The two hook scripts in a repository: putting them there, and telling whether they are.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;

use super::command_line::{command_line, path_word};
use super::output::warn;
use super::targets::Report;
use crate::repo::Repo;
use crate::text::shell_word;
use crate::{config, sys};

pub const HOOKS: [&str; 2] = ["pre-receive", "post-receive"];

/// Where git looks for this repository's hooks, which `core.hooksPath` can change.
pub fn directory(repo: &Repo) -> Result<PathBuf> {
    Ok(repo.dir.join(repo.git().ask(&["config", "--type=path", "core.hooksPath"])?.as_deref().unwrap_or("hooks")))
}

/// Whether git would run this file, and it would run a git-lfs-host that exists.
pub fn calls_ours(directory: &Path, hook: &str) -> bool {
    let file = directory.join(hook);
    let text = String::from_utf8_lossy(&fs::read(&file).unwrap_or_default()).into_owned();
    let is_call = |line: &&str| !line.trim_start().starts_with('#') && line.contains(&format!("hook {hook}"));
    let names_program = |line: &str| {
        let mut words = line.split('\'').chain(line.split(' ')).filter(|word| word.ends_with("git-lfs-host"));
        words.any(|word| word == "git-lfs-host" || Path::new(word).exists())
    };
    text.lines().filter(is_call).any(names_program) && fs::metadata(file).is_ok_and(|file| file.mode() & 0o100 != 0)
}

pub fn install(repo: &Repo, config_file: Option<&Path>) -> Result<Report> {
    let directory = directory(repo)?;
    let mut report = Report { lines: Vec::new(), json: json!({}), is_ok: true };
    for hook in HOOKS {
        let file = directory.join(hook);
        // The directory of core.hooksPath serves other repositories too, so it is the administrator's to change.
        let state = if calls_ours(&directory, hook) {
            "already in place"
        } else if fs::symlink_metadata(&file).is_ok() || directory != repo.dir.join("hooks") {
            "not installed"
        } else {
            write(repo, &file, &script(hook, config_file)?)
                .with_context(|| format!("cannot write {}", file.display()))?;
            "installed"
        };
        report.lines.push(format!("{hook}: {state}"));
        report.json[hook] = json!(state);
        if state == "not installed" {
            report.is_ok = false;
            let call = format!("{} hook {hook}", command_line("git-lfs-host", config_file)?);
            let advice = [
                format!("{} is left as it is. Make it executable, and call ours at its start:", file.display()),
                "    updates=$(cat)".to_owned(),
                format!("    printf '%s\\n' \"$updates\" | {call} || exit 1"),
                "and give \"$updates\" to the rest of it in place of its standard input.".to_owned(),
            ];
            report.json[format!("{hook}-advice")] = json!(advice.join("\n"));
            report.lines.extend(advice);
        }
    }
    Ok(report)
}

/// For a repository that is being created, where a hook that is in the way is only worth a warning.
pub fn install_in_new(repo: &Repo, config_file: Option<&Path>) -> Result<()> {
    let report = install(repo, config_file)?;
    if !report.is_ok {
        let advice =
            format!("git's template or core.hooksPath has hooks already, so pushes to {} are not guarded", repo.name);
        warn(format!("{advice}; 'git-lfs-host hook install {}' says what to add", shell_word(repo.name.as_str())));
    }
    Ok(())
}

fn script(hook: &str, config_file: Option<&Path>) -> Result<String> {
    let variable = config::VARIABLE;
    // git-lfs-shell passes on the file that it has used, which comes first.
    let default = config_file.map(path_word).transpose()?;
    let default = default.map_or(String::new(), |file| format!("[ -n \"${variable}\" ] || export {variable}={file}\n"));
    Ok(format!("#!/bin/sh\n{default}exec {} hook {hook}\n", command_line("git-lfs-host", None)?))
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
    sys::synced_temporary_file(file, script, 0o755, owner.as_ref())?.persist_noclobber(file)?;
    Ok(())
}
