//! Rights from `access.command`, and the bounded running of any program that decides on rights.

use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::config::Role;
use crate::repo::RepoName;
use crate::text::quoted;
use crate::trace::Traced;

const TIME_LIMIT: Duration = Duration::from_secs(10);
const MAX_OUTPUT: u64 = 4096;

/// What a program has printed, and how it has ended.
pub struct Output {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

pub fn role(program: &Path, user: &str, repo: &RepoName) -> Result<Role> {
    let Output { status, stdout, .. } = run(Command::new(program).args([user, repo.as_str()]).stderr(Stdio::null()))?;
    ensure!(status.success(), "it ended with {status}");
    Role::parse(stdout.trim())
        .with_context(|| format!("it printed {}, not none, read, write or admin", quoted(&stdout)))
}

/// Runs a program apart from the client's streams, and ends it and its children if it takes too long. The caller
/// must pipe its standard error or discard it.
pub fn run(command: &mut Command) -> Result<Output> {
    command.stdin(Stdio::null()).stdout(Stdio::piped()).process_group(0);
    let child = command.traced_spawn().context("it cannot be started")?;
    let group = Pid::from_child(&child);
    let (done, outcome) = mpsc::channel();
    thread::spawn(move || done.send(wait_for(child)));
    let Ok(outcome) = outcome.recv_timeout(TIME_LIMIT) else {
        let _ = kill_process_group(group, Signal::KILL);
        bail!("it gave no answer within {} seconds", TIME_LIMIT.as_secs());
    };
    Ok(outcome?)
}

fn wait_for(mut child: Child) -> io::Result<Output> {
    let stderr_reader = child.stderr.take().map(|mut stderr| {
        thread::spawn(move || {
            let start = read_start(&mut stderr);
            // Many warnings must neither block the program nor kill it with a closed pipe.
            let _ = io::copy(&mut stderr, &mut io::sink());
            start.unwrap_or_default()
        })
    });
    let stdout = read_start(child.stdout.take().expect("stdout is piped"));
    let status = child.wait()?;
    let stderr = stderr_reader.and_then(|reader| reader.join().ok()).unwrap_or_default();
    Ok(Output { status, stdout: stdout?, stderr })
}

fn read_start(stream: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    stream.take(MAX_OUTPUT).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
