//! Running git and git-lfs.

use std::ffi::OsStr;
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result};

use super::settings::Settings;

pub fn git<S: AsRef<OsStr>>(args: impl IntoIterator<Item = S>) -> Command {
    let mut git = Command::new("git");
    git.args(args);
    git
}

pub struct Parent {
    pub settings: Settings,
    config: Vec<String>,
}

impl Parent {
    pub fn start() -> Result<Self> {
        Ok(Self { settings: Settings::here()?, config: Vec::new() })
    }

    pub fn configure(&mut self, key: &str, value: &str) {
        self.config.push(format!("'{key}={value}'"));
    }

    pub fn run(&self, command: &mut Command) -> Result<ExitStatus> {
        let inherited = std::env::var("GIT_CONFIG_PARAMETERS").ok();
        let all: Vec<&str> = inherited.iter().chain(&self.config).map(String::as_str).collect();
        command.env("GIT_CONFIG_PARAMETERS", all.join(" ")).status().context("cannot start git")
    }

    pub fn git_lfs(&self, name: &str, args: &[std::ffi::OsString]) -> Result<ExitStatus> {
        self.run(git(["lfs", name]).args(args))
    }
}
