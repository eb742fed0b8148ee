//! Starting git, and telling whether it did its work.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// Makes a bare repository. Its default branch is `main` unless git's configuration names another.
pub fn init_bare(dir: &Path) -> Result<()> {
    let named = Command::new("git").args(["config", "init.defaultBranch"]).stdout(Stdio::null()).status();
    let mut init = Command::new("git");
    init.args(["init", "--quiet", "--bare"]);
    if !named.context("cannot start git")?.success() {
        init.arg("--initial-branch=main");
    }
    let output = init.arg(dir).output()?;
    ensure!(output.status.success(), "git init failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
