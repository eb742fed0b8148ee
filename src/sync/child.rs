//! Running a command under the bridge.

use std::ffi::{OsStr, OsString};
use std::process::{Command, ExitStatus};
use std::{env, fs, iter};

use anyhow::{Context, Result};

use super::bridge::{ADAPTER, ADDRESS_VARIABLE, Address, Bridge, Client};
use super::settings::{STANDALONE_AGENT, Settings};
use super::ssh::Program;
use super::stop;
use crate::text::shell_word;

pub fn git<S: AsRef<OsStr>>(args: impl IntoIterator<Item = S>) -> Command {
    let mut git = Command::new("git");
    git.args(args);
    git
}

/// This process, as the parent of git and git-lfs.
pub struct Parent {
    pub settings: Settings,
    /// What the children get on top of their configuration, in the form of `GIT_CONFIG_PARAMETERS`.
    config: Vec<String>,
    /// `None` where there is no loopback, and git-lfs works as it always does.
    address: Option<Address>,
    /// `None` under another git-lfs-sync.
    _bridge: Option<Bridge>,
}

impl Parent {
    pub fn start() -> Result<Self> {
        stop::catch_interrupt();
        let inherited = Client::connect().ok().map(|client| client.address);
        let bridge = inherited.is_none().then(|| Bridge::start(is_quiet()).ok()).flatten();
        let address = inherited.or(bridge.as_ref().map(|bridge| bridge.address.clone()));
        let config = env::var("GIT_CONFIG_PARAMETERS").into_iter().filter(|all| !all.is_empty()).collect();
        let mut parent = Self { settings: Settings::here()?, config, address, _bridge: bridge };
        // Either setting would keep git-lfs from ever asking for the bridge.
        for (name, old, new) in
            [("standalonetransferagent", STANDALONE_AGENT, ""), ("sshtransfer", "always", "negotiate")]
        {
            let settings = parent.settings.clone();
            let keys = settings.for_any_url(name).filter(|(key, _)| settings.get(key) == Some(old));
            keys.for_each(|(key, _)| parent.configure(key, new));
        }
        if let Some(url) = parent.address.as_ref().map(Address::url) {
            // An answer takes as long as the transfers do.
            parent.configure(&format!("lfs.{url}.activitytimeout"), "0");
            parent.configure(&format!("http.{url}.version"), "HTTP/1.1");
            let program = env::current_exe()?;
            for (key, value) in [("path", &*program.to_string_lossy()), ("args", "adapter"), ("concurrent", "false")] {
                parent.configure(&format!("lfs.customtransfer.{ADAPTER}.{key}"), value);
            }
        }
        Ok(parent)
    }

    pub fn configure(&mut self, key: &str, value: &str) {
        // Having an `=`, it gets the quotes that git demands.
        self.config.push(shell_word(&format!("{key}={value}")));
    }

    pub fn run(&self, command: &mut Command) -> Result<ExitStatus> {
        if let Some(address) = &self.address {
            let is_git_lfs =
                command.get_program() == "git" && command.get_args().next().is_some_and(|arg| arg == "lfs");
            Program::stand_in(command, &self.settings, is_git_lfs)?;
            command.env(ADDRESS_VARIABLE, serde_json::to_string(address)?);
        }
        let status = command.env("GIT_CONFIG_PARAMETERS", self.config.join(" ")).status();
        status.with_context(|| format!("cannot start {}", command.get_program().display()))
    }

    pub fn git_lfs(&self, name: &str, args: &[OsString]) -> Result<ExitStatus> {
        self.run(git(["lfs", name]).args(args))
    }
}

/// Whether this command has `-q`, or the git that has started it. git tells neither a hook nor a filter, so that is known
/// only where there is a `/proc`.
fn is_quiet() -> bool {
    let parent = |process: &String| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        Some(status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().to_owned())
    };
    let lines = iter::successors(parent(&"self".to_owned()), parent)
        .take(3)
        .filter_map(|process| fs::read(format!("/proc/{process}/cmdline")).ok());
    let mut commands =
        lines.map(|line| String::from_utf8_lossy(&line).split('\0').map(str::to_owned).collect::<Vec<_>>());
    let of_git = commands.find(|words| words[0].rsplit('/').next() == Some("git")).unwrap_or_default();
    let has_q = |word: &str| word.strip_prefix('-').is_some_and(|letters| letters.len() <= 3 && letters.contains('q'));
    env::args_os()
        .map(|arg| arg.to_string_lossy().into_owned())
        .chain(of_git)
        .any(|word| word == "--quiet" || has_q(&word))
}
