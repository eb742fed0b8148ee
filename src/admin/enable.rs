//! `enable gitolite` and `enable git-shell`, which run the scripts of `contrib/` from inside this program.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::change::audited;
use super::output::say;
use crate::command_line::program_path;
use crate::config::Config;
use crate::sys;
use crate::trace::Traced;

/// The shells that can be told of our programs.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Shell {
    Gitolite,
    GitShell,
}

pub fn run(shell: Shell, config: &Config) -> Result<()> {
    let (name, script) = match shell {
        Shell::Gitolite => ("gitolite", include_str!("../../contrib/gitolite/enable")),
        Shell::GitShell => ("git-shell", include_str!("../../contrib/git-shell/enable")),
    };
    let home = sys::home().context("this account has no home directory")?;
    if let Shell::Gitolite = shell {
        ensure!(home.join(".gitolite.rc").exists(), "there is no ~/.gitolite.rc; run this as gitolite's account");
    }
    let program = program_path("git-lfs-host")?;
    audited(config, "enable", None, json!({"shell": name}), || {
        let mut sh = Command::new("sh");
        let status = sh.args(["-c", script, "enable"]).args(program.parent()).env("HOME", &home).traced_status()?;
        ensure!(status.success(), "cannot enable Git LFS in {name}");
        Ok(())
    })?;
    say(format!("enabled Git LFS in {name}"))
}

/// After a restore, gitolite's links to our programs may lead to where those were on another machine.
pub fn renew_gitolite(config: &Config) -> Result<()> {
    let rc = sys::home().and_then(|home| fs::read(home.join(".gitolite.rc")).ok()).unwrap_or_default();
    if String::from_utf8_lossy(&rc).contains("'git-lfs-transfer'") { run(Shell::Gitolite, config) } else { Ok(()) }
}
