//! Ending the idle sessions that git-lfs 3.3.0 would otherwise wait for forever.
//!
//! That client runs all sessions of a command over one SSH connection, and the ssh process of the first session is
//! the connection's master. When it is done, it sends `quit` on the first session and waits for that process. But a
//! master outlives its sessions, and the client closes those only afterwards. So the server has to end them.
//!
//! Sessions are *siblings* if they have the same Unix account, SSH connection, repository and operation. The first
//! one listens on an abstract socket, which leaves nothing in any file system, and the later ones connect to it.
//!
//! A sibling may also belong to another command that merely shares the connection, and must then be left alone. So
//! when the first session gets `quit`, it dismisses only those that have behaved like its own command's helpers:
//!
//! - a session that has only sent `list-locks`, this client's spelling of the check before a push;
//! - a session that began after the first one's `batch`, and has only transferred objects;
//! - a session that began between that `batch` and the first one's next request, which is when git-lfs opens its
//!   workers, and that was never used.
//!
//! A dismissed session ends between two requests, and only after all the siblings that were not dismissed have
//! ended, because it could be a worker of one of those. Any further request cancels its dismissal.
//!
//! Nothing here can fail a request: a session that cannot reach its siblings works alone.

use std::io::{ErrorKind, Read, Write};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, test_kill_process};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::object::Direction;
use crate::sys;
use crate::text::hex;

/// How many sessions git-lfs opens beside the first one, with its default settings.
const DEFAULT_WORKERS: usize = 7;

/// With any other number, an unused session may be another command that has yet to send its batch. It gets this long.
const DELAY_IF_UNSURE: Duration = Duration::from_secs(5);

/// How often a dismissed session checks whether it may end.
const CHECK_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };

// What a later session reports about its requests, as one byte each.
const CHECKED_LOCKS: u8 = b'l';
const TRANSFERRED: u8 = b't';
const ACTED_INDEPENDENTLY: u8 = b'i';

/// This session's link to its siblings.
pub enum Siblings {
    None,
    First(FirstSession),
    Later(LaterSession),
}

impl Siblings {
    pub fn join(git_dir: &Path, direction: Direction) -> Self {
        let Some(connection) = std::env::var_os("SSH_CONNECTION") else { return Self::None };
        let identity = format!("{} {direction:?} {} ", sys::uid(), connection.display());
        let digest = Sha256::new().chain_update(identity).chain_update(git_dir.as_os_str().as_bytes()).finalize();
        let name = format!("git-lfs-host/{}", hex(&digest));

        if let Ok(listener) = sys::listen_abstract(&name) {
            return Self::First(FirstSession { listener, phase: Phase::BeforeBatch, siblings: Vec::new() });
        }
        match sys::connect_abstract(&name) {
            Ok(first) if sys::peer_of_same_account(&first).is_some() => {
                Self::Later(LaterSession { first, reported: Vec::new() })
            }
            _ => Self::None,
        }
    }

    /// Must be called for each request, before its reply is sent.
    pub fn record_request(&mut self, command: &str) {
        match self {
            Self::None => {}
            Self::First(session) => session.record_request(command),
            Self::Later(session) => session.record_request(command),
        }
    }

    /// Waits between two requests. Returns true if this session should end instead of reading from `input`.
    pub fn wait_for_dismissal(&mut self, input: BorrowedFd<'_>) -> bool {
        let Self::Later(session) = self else { return false };
        let mut sources = [PollFd::new(&input, PollFlags::IN), PollFd::new(&session.first, PollFlags::IN)];
        if poll(&mut sources, None).is_err() || !sources[0].revents().is_empty() {
            return false;
        }
        // The first session has ended, with or without a dismissal for this one.
        let dismissal = serde_json::from_reader::<_, Dismissal>(&session.first);
        *self = Self::None;
        dismissal.is_ok_and(|dismissal| dismissal.takes_effect(input))
    }
}

/// How far the first session has come.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    BeforeBatch,
    OpeningWorkers,
    Transferring,
}

pub struct FirstSession {
    listener: UnixListener,
    phase: Phase,
    /// Each with the phase in which it connected.
    siblings: Vec<(UnixStream, Phase)>,
}

/// What a sibling's behaviour says about it.
#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Helper,
    UnusedWorker,
    Independent,
}

impl FirstSession {
    fn record_request(&mut self, command: &str) {
        match (command, self.phase) {
            ("quit", _) => self.dismiss_helpers(),
            ("batch", Phase::BeforeBatch) => self.enter(Phase::OpeningWorkers),
            (_, Phase::OpeningWorkers) => self.enter(Phase::Transferring),
            _ => {}
        }
    }

    fn enter(&mut self, next: Phase) {
        self.accept_siblings();
        self.phase = next;
    }

    /// Connections wait in the socket's backlog until now, so this session needs no thread for them.
    fn accept_siblings(&mut self) {
        while let Ok((sibling, _)) = self.listener.accept() {
            self.siblings.push((sibling, self.phase));
        }
    }

    fn dismiss_helpers(&mut self) {
        self.accept_siblings();
        let (mut helpers, mut outlive) = (Vec::new(), Vec::new());
        for (sibling, phase) in &self.siblings {
            let Some(pid) = sys::peer_of_same_account(sibling) else { continue };
            match judge(sibling, *phase) {
                Some(Verdict::Independent) => outlive.push(pid.as_raw_pid()),
                Some(verdict) => helpers.push((sibling, *phase, verdict)),
                None => {}
            }
        }
        let workers = helpers.iter().filter(|(_, phase, _)| *phase == Phase::OpeningWorkers).count();
        for (mut helper, _, verdict) in helpers {
            let is_unsure = verdict == Verdict::UnusedWorker && workers != DEFAULT_WORKERS;
            let delay = if is_unsure { DELAY_IF_UNSURE } else { Duration::ZERO };
            let dismissal = Dismissal { delay, outlive: outlive.clone() };
            let _ = helper.write_all(&serde_json::to_vec(&dismissal).expect("a dismissal is plain data"));
        }
    }
}

/// Reads what a sibling has reported. Returns `None` if it has ended.
fn judge(mut sibling: &UnixStream, connected_in: Phase) -> Option<Verdict> {
    let mut reports = Vec::new();
    sibling.set_nonblocking(true).ok()?;
    let is_alive = sibling.read_to_end(&mut reports).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    is_alive.then_some(match (reports.as_slice(), connected_in) {
        ([CHECKED_LOCKS], _) | ([TRANSFERRED], Phase::OpeningWorkers | Phase::Transferring) => Verdict::Helper,
        ([], Phase::OpeningWorkers) => Verdict::UnusedWorker,
        _ => Verdict::Independent,
    })
}

pub struct LaterSession {
    first: UnixStream,
    reported: Vec<u8>,
}

impl LaterSession {
    fn record_request(&mut self, command: &str) {
        let report = match command {
            "version" => return,
            "list-locks" => CHECKED_LOCKS,
            "put-object" | "verify-object" | "get-object" => TRANSFERRED,
            _ => ACTED_INDEPENDENTLY,
        };
        if !self.reported.contains(&report) {
            self.reported.push(report);
            let _ = self.first.write_all(&[report]);
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Dismissal {
    delay: Duration,
    /// The process ids of the siblings that must end first.
    outlive: Vec<i32>,
}

impl Dismissal {
    /// Waits until the session may end. Returns false if the client uses it again before that.
    fn takes_effect(&self, input: BorrowedFd<'_>) -> bool {
        let start = Instant::now();
        let is_running = |pid: &i32| Pid::from_raw(*pid).is_some_and(|pid| test_kill_process(pid).is_ok());
        loop {
            if poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&CHECK_INTERVAL)) != Ok(0) {
                return false;
            }
            if start.elapsed() >= self.delay && !self.outlive.iter().any(is_running) {
                return true;
            }
        }
    }
}
