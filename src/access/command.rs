//! Rights from `access.command`, and the bounded running of any program that decides on rights.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::config::Role;
use crate::repo::RepoName;
use crate::text::quoted;

const TIME_LIMIT: Duration = Duration::from_secs(10);
const MAX_OUTPUT: u64 = 4096;

pub fn role(program: &Path, user: &str, repo: &RepoName) -> Result<Role> {
    let (status, output) = run(Command::new(program).args([user, repo.as_str()]))?;
    ensure!(status.success(), "it ended with {status}");
    Role::parse(output.trim())
        .with_context(|| format!("it printed {}, not none, read, write or admin", quoted(&output)))
}

/// Runs a program apart from the client's streams, and ends it and its children if it takes too long.
pub fn run(command: &mut Command) -> Result<(ExitStatus, String)> {
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).process_group(0);
    let mut child = command.spawn().context("it cannot be started")?;
    let group = Pid::from_child(&child);
    let (done, outcome) = mpsc::channel();
    thread::spawn(move || {
        let mut output = Vec::new();
        let read = child.stdout.take().expect("stdout is piped").take(MAX_OUTPUT).read_to_end(&mut output);
        let _ = done.send(child.wait().and_then(|status| read.map(|_| (status, output))));
    });
    let Ok(outcome) = outcome.recv_timeout(TIME_LIMIT) else {
        let _ = kill_process_group(group, Signal::KILL);
        bail!("it gave no answer within {} seconds", TIME_LIMIT.as_secs());
    };
    let (status, output) = outcome?;
    Ok((status, String::from_utf8_lossy(&output).into_owned()))
}
