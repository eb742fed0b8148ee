//! `status`: whether plain git commands transfer through us.

use std::io::{self, Write};

use anyhow::Result;
use serde_json::json;

use super::connection::OpenError;
use super::endpoint::Endpoint;
use super::hook;
use super::local::Local;
use super::settings::{FILTER_MARK, STANDALONE_AGENT};
use crate::object::Direction;
use crate::text::printable;

const INSTALL: &str = "run 'git lfs-sync install'";

pub fn run(local: &Local, as_json: bool) -> Result<()> {
    let (mut remotes, mut lines) = (Vec::new(), Vec::new());
    for name in local.settings.remotes() {
        let mut remote = json!({"name": name});
        for direction in [Direction::Download, Direction::Upload] {
            let (reason, fix) = obstacle(local, name, direction).unzip();
            lines.push(match (&reason, &fix) {
                (Some(reason), Some(fix)) => {
                    format!("{name}: {direction}s do not go through git-lfs-sync: {reason}; {fix}")
                }
                _ => format!("{name}: {direction}s go through git-lfs-sync"),
            });
            remote[direction.to_string()] = json!({"active": reason.is_none(), "reason": reason, "fix": fix});
        }
        remotes.push(remote);
    }
    if as_json {
        lines = vec![json!({"remotes": remotes}).to_string()];
    } else if lines.is_empty() {
        lines.push("This repository has no remote".to_owned());
    }
    Ok(lines
        .iter()
        .try_for_each(|line| writeln!(io::stdout(), "{}", if as_json { line.clone() } else { printable(line) }))?)
}

/// Why the transfers do not go through the bridge, and what to do.
fn obstacle(local: &Local, name: &str, direction: Direction) -> Option<(String, String)> {
    let settings = &local.settings;
    let endpoint = match Endpoint::find(settings, name, direction) {
        Ok(endpoint) => endpoint,
        Err(error) => return Some((format!("{error:#}"), "correct the URL".into())),
    };
    let filter = settings.get("filter.lfs.process").filter(|command| command.starts_with(FILTER_MARK));
    let is_gone = |filter: &str| {
        let test = format!("{}; test -x \"$lfs_sync\"", filter.split("; test -x").next().unwrap_or_default());
        std::process::Command::new("sh").args(["-c", &test]).status().is_ok_and(|status| !status.success())
    };
    match (settings.for_url(&endpoint.settings_url, "standalonetransferagent"), filter) {
        (Some(STANDALONE_AGENT), _) => Some(("an earlier release's slower agent is set up".into(), INSTALL.into())),
        (Some(other), _) if !other.is_empty() => {
            Some((format!("the agent '{other}' is set up"), "unset lfs.standalonetransferagent".into()))
        }
        (_, None) => Some(("it is not installed in this repository".into(), INSTALL.into())),
        (_, Some(filter)) if is_gone(filter) => Some(("the installed program is gone".into(), INSTALL.into())),
        _ if direction == Direction::Upload && !hook::is_active(local) => Some((
            "the pre-push hook does not run it".into(),
            if hook::is_ours_to_change(local) { INSTALL.into() } else { hook::advice(local) },
        )),
        _ => {
            match endpoint.remote(settings, direction, true).and_then(|mut remote| remote.connect().map(drop)).err()? {
                error @ OpenError::NotPureSsh(_) => {
                    Some((format!("it {error}"), "use an SSH URL of a server that has git-lfs-transfer".into()))
                }
                error => Some((format!("it {error}"), format!("check that 'git ls-remote {name}' works"))),
            }
        }
    }
}
