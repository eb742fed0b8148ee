//! `install` and `uninstall`.
//!
//! The agent is registered for each remote's URL and not for the whole repository, so that other remotes keep working.

use std::collections::BTreeMap;
use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::hook::{self, Installed};
use super::local::Local;
use super::progress::{tell, warn};
use super::remote::{NotPureSsh, Remote};
use crate::object::Direction;

const AGENT: &str = "lfs-sync";
const AGENT_KEY: &str = "standalonetransferagent";

pub fn run(local: &Local) -> Result<()> {
    let urls = pure_ssh_urls(local, None)?;
    ensure!(!urls.is_empty(), "no remote of this repository offers Git LFS over pure SSH, so nothing was installed");
    register(local, &urls)?;
    tell("Installed git-lfs-sync in this repository");
    Ok(())
}

pub fn in_repository(local: &Local) -> Result<()> {
    register(local, &pure_ssh_urls(local, None)?)
}

/// The URLs for git-lfs's settings under which every remote, in both directions, speaks pure SSH. An HTTPS remote and an
/// SSH one can have the same such URL.
fn pure_ssh_urls(local: &Local, mut connected: Option<&mut Remote>) -> Result<Vec<String>> {
    let mut by_url: BTreeMap<String, bool> = BTreeMap::new();
    let mut tried = Vec::new();
    for name in local.settings.remotes() {
        for direction in [Direction::Download, Direction::Upload] {
            let mut remote = Remote::find(&local.settings, name, direction)?;
            let endpoint = (remote.endpoint.settings_url.clone(), remote.endpoint.ssh.clone());
            if tried.contains(&endpoint) {
                continue;
            }
            let known = connected.as_deref_mut().filter(|known| known.endpoint.ssh == endpoint.1);
            let outcome = known.unwrap_or(&mut remote).connect().map(drop);
            match &outcome {
                Err(error) if error.is::<NotPureSsh>() => warn(format!("{error}, so git-lfs goes on serving it")),
                Err(error) => {
                    warn(format!("{name}: {error:#}; run 'git lfs-sync install' again when it can be reached"))
                }
                Ok(()) => {}
            }
            *by_url.entry(endpoint.0.clone()).or_insert(true) &= outcome.is_ok();
            tried.push(endpoint);
        }
    }
    Ok(by_url.into_iter().filter(|(_, is_pure)| *is_pure).map(|(url, _)| url).collect())
}

fn register(local: &Local, urls: &[String]) -> Result<()> {
    for url in urls {
        let other = local.settings.get(&format!("lfs.{url}.{AGENT_KEY}")).filter(|name| *name != AGENT);
        ensure!(other.is_none(), "lfs.{url}.{AGENT_KEY} names another agent already; unset it first");
    }
    let program = program_path()?.into_os_string().into_string().ok().context("this program's path is not UTF-8")?;
    if let Installed::No(hook) = hook::install(local, &program)? {
        warn(format!(
            "{} is left as it is, so a push sends one object at a time; to send them all at once, have it run \
             'git lfs-sync pre-push \"$@\"' in place of 'git lfs pre-push \"$@\"'",
            hook.display()
        ));
    }
    if local.settings.flag("lfs.pruneverifyremotealways") == Some(true) {
        warn(
            "warning: while a transfer agent is installed, 'git lfs prune' does not ask the server, in spite of lfs.pruneverifyremotealways",
        );
    }
    let set =
        |key: &str, value: &str| local.git.output(&["config", "--local", "--replace-all", key, value], "").map(drop);
    set(&format!("lfs.customtransfer.{AGENT}.path"), &program)?;
    set(&format!("lfs.customtransfer.{AGENT}.args"), "agent")?;
    urls.iter().try_for_each(|url| set(&format!("lfs.{url}.{AGENT_KEY}"), AGENT))
}

/// An absolute path, because a GUI may have another PATH than the user's shell. A link on the PATH is better than its
/// target, which some package managers move with each upgrade.
fn program_path() -> Result<PathBuf> {
    let program = env::current_exe()?;
    let search_path = env::var_os("PATH").unwrap_or_default();
    let mut candidates = env::split_paths(&search_path).map(|directory| directory.join("git-lfs-sync"));
    let link = candidates.find(|path| path.is_absolute() && path.canonicalize().is_ok_and(|target| target == program));
    Ok(link.unwrap_or(program))
}

pub fn undo(local: &Local) -> Result<()> {
    let ours = local.settings.in_subsections("lfs", AGENT_KEY).filter(|(_, agent)| *agent == AGENT);
    let mut keys: Vec<String> = ours.map(|(url, _)| format!("lfs.{url}.{AGENT_KEY}")).collect();
    keys.extend(["path", "args"].map(|key| format!("lfs.customtransfer.{AGENT}.{key}")));
    let mut was_installed = false;
    for key in keys {
        if local.git.ask(&["config", "--local", &key])?.is_some() {
            local.git.output(&["config", "--local", "--unset-all", &key], "")?;
            was_installed = true;
        }
    }
    was_installed |= hook::uninstall(local)?;
    tell(if was_installed {
        "Uninstalled git-lfs-sync from this repository"
    } else {
        "git-lfs-sync was not installed here"
    });
    Ok(())
}
