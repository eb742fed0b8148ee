//! Putting our pre-push hook in place, and taking it away again.
//!
//! git runs one file as the hook, and in an LFS repository that is usually git-lfs's own. Ours does the same job, so
//! that one is set aside and later put back. Any other hook is the user's, and is left exactly where it is.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};

use super::local::Local;
use crate::text::shell_word;

const MARK: &str = "# Written by 'git lfs-sync install'. 'git lfs-sync uninstall' removes it.";

const RUN_PROGRAM: &str = r#"if ! test -x "$program"; then
    echo "$program is gone; run 'git lfs-sync install' again, or 'git lfs-sync uninstall'" >&2
    exit 2
fi
exec "$program" pre-push "$@"
"#;

/// What `install` did about the hook.
pub enum Installed {
    Yes,
    /// The hook that git runs is not ours to change.
    No(PathBuf),
}

fn paths(local: &Local) -> (PathBuf, PathBuf) {
    let hooks = local.common_dir.join("hooks");
    (hooks.join("pre-push"), hooks.join("pre-push.git-lfs"))
}

fn content(file: &Path) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}

/// Each version of git-lfs words its hook a little differently, but all check that it is installed and then run it.
fn is_git_lfs_hook(file: &Path) -> bool {
    let is_stock_line = |line: &str| {
        let is_check = line.starts_with("command -v git-lfs >/dev/null 2>&1 || {") && line.ends_with("exit 2; }");
        is_check || ["#!/bin/sh", "git lfs pre-push \"$@\"", ""].contains(&line)
    };
    let text = content(file);
    !file.is_symlink() && text.contains("git lfs pre-push") && text.lines().map(str::trim).all(is_stock_line)
}

pub fn install(local: &Local, program: &str) -> Result<Installed> {
    // The directory of core.hooksPath may be under version control, or serve other repositories too.
    if let Some(directory) = local.settings.get("core.hookspath") {
        return Ok(Installed::No(Path::new(directory).join("pre-push")));
    }
    let (hook, set_aside) = paths(local);
    let failed = || format!("cannot write {}", hook.display());
    let is_stock = is_git_lfs_hook(&hook);
    let is_taken = hook.symlink_metadata().is_ok() && !content(&hook).contains(MARK);
    if is_taken && !is_stock {
        return Ok(Installed::No(hook));
    }
    if is_stock {
        // A copy, so that there is no moment at which a push would run without any hook.
        fs::copy(&hook, &set_aside).with_context(failed)?;
    }
    let script = format!("#!/bin/sh\n{MARK}\nprogram={}\n{RUN_PROGRAM}", shell_word(program));
    write_executable(&hook, &script).with_context(failed)?;
    Ok(Installed::Yes)
}

fn write_executable(file: &Path, script: &str) -> io::Result<()> {
    file.parent().map_or(Ok(()), fs::create_dir_all)?;
    let temporary = file.with_extension("new");
    fs::write(&temporary, script)?;
    #[cfg(unix)]
    fs::set_permissions(&temporary, std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
    fs::rename(temporary, file)
}

/// Returns whether our hook was there.
pub fn uninstall(local: &Local) -> Result<bool> {
    let (hook, set_aside) = paths(local);
    if !content(&hook).contains(MARK) {
        return Ok(false);
    }
    let outcome = if set_aside.exists() { fs::rename(&set_aside, &hook) } else { fs::remove_file(&hook) };
    outcome.with_context(|| format!("cannot restore {}", hook.display()))?;
    Ok(true)
}
