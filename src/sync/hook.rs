//! Putting our pre-push hook in the place of git-lfs's, and back. Any other hook is the user's and is left alone, and so
//! are lines that the user adds to ours.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{fs, io};

use anyhow::{Context, Result};

use super::local::{Local, run_git};
use super::rename::rename;
use crate::text::random_hex;

const MARK: &str = "# Written by 'git lfs-sync install'. 'git lfs-sync uninstall' removes it.\n";
const FALL_BACK: &str = "test -x \"$program\" || program=git-lfs\n";
const RUN: &str = "\"$program\" pre-push \"$@\" || exit";

/// What earlier releases wrote in place of those two.
const LEGACY_CHECK: &str = r#"if ! test -x "$program"; then
    echo "$program is gone; run 'git lfs-sync install' again, or 'git lfs-sync uninstall'" >&2
    exit 2
fi
"#;
const LEGACY_RUN: &str = "exec \"$program\" pre-push \"$@\"";

/// The hook that git runs.
fn path(local: &Local) -> PathBuf {
    let directory = local.settings.get("core.hookspath").map_or(local.common_dir.join("hooks"), PathBuf::from);
    directory.join("pre-push")
}

/// Where git-lfs's hook is kept meanwhile.
fn set_aside(hook: &Path) -> PathBuf {
    hook.with_extension("git-lfs")
}

fn content(file: &Path) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}

fn is_our_hook(file: &Path) -> bool {
    content(file).contains(MARK)
}

pub fn is_active(local: &Local) -> bool {
    let hook = local.git.ask(&["rev-parse", "--git-path", "hooks/pre-push"]).ok().flatten().unwrap_or_default();
    let text = content(&local.work_tree.clone().unwrap_or_default().join(hook));
    text.contains(MARK) || text.contains("lfs-sync pre-push")
}

pub fn advice(local: &Local) -> String {
    format!(
        "{} is left as it is; have it run 'git lfs-sync pre-push \"$@\"' in place of 'git lfs pre-push \"$@\"'",
        path(local).display()
    )
}

/// Each version of git-lfs words its hook a little differently, but all check that it is installed and then run it.
fn is_git_lfs_hook(file: &Path) -> bool {
    let is_stock_line = |line: &str| {
        let is_check = line.starts_with("command -v git-lfs >/dev/null 2>&1 || {") && line.ends_with("exit 2; }");
        is_check || ["#!/bin/sh", "git lfs pre-push \"$@\"", ""].contains(&line)
    };
    !file.is_symlink() && content(file).lines().map(str::trim).all(is_stock_line)
}

/// The directory of `core.hooksPath` or of a link may be under version control, or serve other repositories too.
pub fn is_ours_to_change(local: &Local) -> bool {
    let hook = path(local);
    let is_elsewhere = local.settings.get("core.hookspath").is_some() || local.common_dir.join("hooks").is_symlink();
    !is_elsewhere && (is_our_hook(&hook) || is_git_lfs_hook(&hook))
}

/// Our hook in today's form, with `program_line` in place of the line that names the program.
fn rewritten(text: &str, program_line: &str) -> String {
    let text = text.replace(LEGACY_CHECK, FALL_BACK).replace(LEGACY_RUN, RUN);
    let after_mark = text
        .split_once(MARK)
        .and_then(|(_, rest)| rest.split_inclusive('\n').find(|line| line.starts_with("program=")));
    after_mark.map_or(text.clone(), |old| text.replacen(old, program_line, 1))
}

/// Returns whether a push now runs us. `program` is quoted for the shell.
pub fn install(local: &Local, program: &str) -> Result<bool> {
    let (hook, program_line) = (path(local), format!("program={program}\n"));
    let text = content(&hook);
    if !is_ours_to_change(local) {
        return Ok(is_active(local));
    }
    add_missing_hooks(local)?;
    let new = format!("#!/bin/sh\n{MARK}{program_line}{FALL_BACK}{RUN}\n");
    let written = if text.contains(MARK) {
        replace(&hook, &rewritten(&text, &program_line))
    } else {
        // A copy, so that there is no moment at which a push would run without any hook.
        fs::copy(&hook, set_aside(&hook)).and_then(|_| replace(&hook, &new))
    };
    written.with_context(|| format!("cannot write {}", hook.display())).map(|()| true)
}

/// git-lfs adds its four hooks when it first runs, but stops at one that is not its own. So it writes them into an empty
/// directory, from which we take those that are missing.
fn add_missing_hooks(local: &Local) -> Result<()> {
    let hooks = local.common_dir.join("hooks");
    let fresh = hooks.join(format!("lfs-sync-{}", random_hex::<4>()));
    let setting = [OsStr::new("core.hooksPath="), fresh.as_os_str()].join(OsStr::new(""));
    run_git("git lfs update", local.command(["-c"]).arg(setting).args(["lfs", "update"]).stdout(Stdio::null()))?;
    for entry in fs::read_dir(&fresh)? {
        let entry = entry?;
        let target = hooks.join(entry.file_name());
        let target = if is_our_hook(&target) { set_aside(&target) } else { target };
        if target.symlink_metadata().is_err() {
            rename(entry.path(), target)?;
        }
    }
    Ok(fs::remove_dir_all(fresh)?)
}

fn replace(file: &Path, script: &str) -> io::Result<()> {
    let temporary = file.with_extension("new");
    fs::write(&temporary, script)?;
    #[cfg(unix)]
    fs::set_permissions(&temporary, std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
    rename(temporary, file)
}

/// Returns whether our hook was there. It always leaves one that runs git-lfs, or the next push would send only pointers.
pub fn uninstall(local: &Local) -> Result<bool> {
    let hook = local.common_dir.join("hooks/pre-push");
    if !is_our_hook(&hook) {
        return Ok(false);
    }
    if !set_aside(&hook).exists() {
        add_missing_hooks(local)?;
    }
    let rest = rewritten(&content(&hook), "").replace(MARK, "").replace(FALL_BACK, "");
    let outcome = if rest == format!("#!/bin/sh\n{RUN}\n") {
        rename(set_aside(&hook), &hook)
    } else {
        replace(&hook, &rest.replace("\"$program\"", "git lfs")).and_then(|()| fs::remove_file(set_aside(&hook)))
    };
    outcome.with_context(|| format!("cannot restore {}", hook.display())).map(|()| true)
}
