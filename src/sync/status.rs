//! `status`: whether plain git commands transfer through us.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use serde_json::json;

use super::endpoint::Endpoint;
use super::hook;
use super::local::Local;
use super::open_error::OpenError;
use super::remote::Remote;
use super::settings::{FILTER_MARK, STANDALONE_AGENT};
use crate::object::Direction;
use crate::text::printable;

const INSTALL: &str = "run 'git lfs-sync install'";

pub fn run(local: &Local, as_json: bool) -> Result<()> {
    let (mut remotes, mut lines) = (Vec::new(), Vec::new());
    for name in local.settings.remotes() {
        let mut remote = json!({"name": name});
        for direction in [Direction::Download, Direction::Upload] {
            let obstacle = obstacle(local, name, direction);
            lines.push(printable(&match &obstacle {
                None => format!("{name}: {direction}s go through git-lfs-sync"),
                Some((reason, fix)) => format!("{name}: {direction}s do not go through git-lfs-sync: {reason}; {fix}"),
            }));
            let (reason, fix) = obstacle.unzip();
            remote[direction.to_string()] = json!({"active": reason.is_none(), "reason": reason, "fix": fix});
        }
        remotes.push(remote);
    }
    let text = if lines.is_empty() { "This repository has no remote".to_owned() } else { lines.join("\n") };
    Ok(writeln!(io::stdout(), "{}", if as_json { json!({"remotes": remotes}).to_string() } else { text })?)
}

/// Why the transfers do not go through the bridge, and what to do.
fn obstacle(local: &Local, name: &str, direction: Direction) -> Option<(String, String)> {
    let (settings, because) = (&local.settings, |reason: &str, fix: &str| Some((reason.to_owned(), fix.to_owned())));
    let endpoint = match Endpoint::find(settings, name, direction) {
        Ok(endpoint) => endpoint,
        Err(error) => return because(&error.to_string(), "correct the URL"),
    };
    let filter = settings.get("filter.lfs.process").and_then(|command| command.strip_prefix(FILTER_MARK));
    let program = filter.and_then(|rest| rest.split("; test -x").next()).map(unquoted);
    let hook_fix = if hook::is_ours_to_change(local) { INSTALL } else { &hook::advice(local) };
    match (settings.for_url(&endpoint.settings_url, "standalonetransferagent").unwrap_or_default(), program) {
        (STANDALONE_AGENT, _) => because("the slower agent of an earlier release is set up", INSTALL),
        ("", None) => because("it is not installed in this repository", INSTALL),
        ("", Some(path)) if !Path::new(&path).exists() => because(&format!("{path} is gone"), INSTALL),
        ("", _) if direction == Direction::Upload && !hook::is_active(local) => because("no hook runs it", hook_fix),
        ("", _) if settings.has_locked_certificate() => {
            because("http.sslKey is encrypted or missing", "set it only for the URLs that need it, as http.URL.sslKey")
        }
        ("", _) => match endpoint.remote(settings, direction, true).and_then(Remote::connected).err()? {
            error @ OpenError::NotPureSsh(_) => because(
                &format!("{name} {error}"),
                "check the path and your rights, or use the SSH URL of a server that does",
            ),
            error => because(&format!("{name} {error}"), &format!("check that 'git ls-remote {name}' works")),
        },
        (other, _) => because(&format!("the agent '{other}' is set up"), "unset lfs.standalonetransferagent"),
    }
}

/// Undoes `shell_word`.
fn unquoted(word: &str) -> String {
    word.trim_matches('\'').replace(r"'\''", "'")
}
