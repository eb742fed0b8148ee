//! Running a command under the bridge.

use std::ffi::{OsStr, OsString};
use std::process::{Command, ExitStatus};
use std::sync::Arc;
use std::{env, fs, iter};

use anyhow::{Context, Result};

use super::bridge::{ADAPTER, ADDRESS_VARIABLE, Address, Bridge, Client, Span};
use super::settings::{STANDALONE_AGENT, Settings};
use super::ssh::Program;
use super::stop;
use crate::text::shell_word;
use crate::trace::Traced;

/// Values of `lfs.[URL.]KEY` that would keep git-lfs from ever asking for the bridge, and what replaces them.
const OVERRIDES: [(&str, &str, &str); 2] =
    [("standalonetransferagent", STANDALONE_AGENT, ""), ("sshtransfer", "always", "negotiate")];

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
    bridge: Option<Arc<Bridge>>,
}

impl Drop for Parent {
    fn drop(&mut self) {
        self.bridge.iter().for_each(|bridge| bridge.sessions.close());
    }
}

impl Parent {
    pub fn start(span: Span) -> Result<Self> {
        stop::catch_interrupt();
        let (address, bridge) = match Client::connect() {
            Ok(inherited) => (Some(inherited.address), None),
            Err(_) => Bridge::start(span, is_quiet()).ok().unzip(),
        };
        let settings = Settings::here()?;
        let config = env::var("GIT_CONFIG_PARAMETERS").into_iter().filter(|all| !all.is_empty()).collect();
        let mut parent = Self { settings: settings.clone(), config, address, bridge };
        for (name, old, new) in OVERRIDES {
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
            let is_git_lfs = command.get_args().next() == Some("lfs".as_ref()) && command.get_program() == "git";
            Program::stand_in(command, &self.settings, is_git_lfs)?;
            command.env(ADDRESS_VARIABLE, serde_json::to_string(address)?);
        }
        let status = command.env("GIT_CONFIG_PARAMETERS", self.config.join(" ")).traced_status();
        status.with_context(|| format!("cannot start {}", command.get_program().display()))
    }

    pub fn git_lfs(&self, name: &str, args: &[OsString]) -> Result<ExitStatus> {
        self.run(git(["lfs", name]).args(args))
    }
}

/// Whether this command has `-q`, or the git that has started it. git tells neither a hook nor a filter, so that is known
/// only where there is a `/proc`.
fn is_quiet() -> bool {
    let read = |process: &str, file: &str| fs::read_to_string(format!("/proc/{process}/{file}")).unwrap_or_default();
    let parent = |process: &String| Some(read(process, "stat").rsplit_once(") ")?.1.split(' ').nth(1)?.to_owned());
    let git =
        iter::successors(Some("self".to_owned()), parent).take(4).find(|process| read(process, "comm") == "git\n");
    let mut words = git.map(|process| read(&process, "cmdline")).unwrap_or_default();
    words.extend(env::args_os().map(|arg| format!("{}\0", arg.display())));
    words.split('\0').any(|word| word == "--quiet" || word.starts_with('-') && word.len() <= 4 && word.contains('q'))
}
