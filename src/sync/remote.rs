//! An LFS server: connecting to it, and connecting again when the connection is lost.

use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread::sleep;
use std::time::Duration;
use std::{io, mem, thread};

use anyhow::{Result, anyhow, bail};

use super::connection::{Connection, Reply};
use super::download::Downloader;
use super::objects::LocalObjects;
use super::open_error::OpenError;
use super::pool::{MIN_BYTES_FOR_SESSIONS, Pool};
use super::process::{SshProcess, Watch};
use super::progress::{Progress, warn};
use super::ssh::Ssh;
use super::transfer::{self, Transfer};
use super::upload::Uploader;
use super::{cached, stop};
use crate::object::Direction;
use crate::protocol::{Compressor, Request, is_cut_short};

/// How often in a row we reconnect without getting any further. The pauses double from the first one.
const MAX_RECONNECTS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(500);

/// So many seconds of silence are a stall. That doubles with each reconnect, in case the server or the link is only slow.
const PATIENCE: u64 = 30;
/// A server is silent while it hashes or syncs an object, so each so many bytes of the largest one add a second.
const BYTES_PER_SILENT_SECOND: u64 = 10 << 20;

/// One server's repository in one direction, and our sessions with it.
pub struct Remote {
    pub ssh: Ssh,
    path: String,
    direction: Direction,
    pub progress: Arc<Progress>,
    pool: Pool,
    /// A failure is kept, so that a refused key is not tried again for each object.
    connection: Option<Result<Connection, OpenError>>,
    /// The ssh of a first session that the pool has replaced. It holds their login, so it is dropped last.
    masters: Vec<SshProcess>,
}

impl Remote {
    /// This does not connect yet.
    pub fn new(ssh: Ssh, path: String, direction: Direction, progress: Arc<Progress>) -> Self {
        Self { ssh, path, direction, progress, pool: Pool::default(), connection: None, masters: Vec::new() }
    }

    pub fn connect(&mut self) -> Result<&mut Connection, OpenError> {
        let open = || {
            let command = self.ssh.lfs_command("git-lfs-transfer", &self.path, self.direction);
            Connection::open(command, Watch::new(self.progress.wire_bytes.clone(), 0), Compressor::new())
        };
        self.connection.get_or_insert_with(open).as_mut().map_err(|error| error.clone())
    }

    pub fn connected(mut self) -> Result<Self, OpenError> {
        self.connect().map(drop).map(|()| self)
    }

    pub fn forget_failure(&mut self) {
        self.connection.take_if(|connection| connection.is_err());
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.connection, Some(Ok(_)))
    }

    pub fn close_pool(&self) {
        self.pool.sessions().clear();
    }

    /// Unlike after `disconnect`, the next request connects again.
    pub fn hang_up(&mut self) {
        self.close_pool();
        self.connection = None;
        self.masters.clear();
    }

    pub fn disconnect(&mut self) {
        self.give_up("the command has ended".to_owned());
    }

    fn give_up(&mut self, cause: String) {
        self.hang_up();
        self.connection = Some(Err(OpenError::NoLogin(cause)));
    }

    /// Gives each transfer its outcome. See [`Downloader`] for `may_be_gone`.
    pub fn transfer(
        &mut self,
        transfers: &[&Transfer],
        objects: &LocalObjects,
        on_ref: Option<&str>,
        may_be_gone: bool,
    ) {
        let (direction, progress) = (self.direction, &self.progress.clone());
        let work = |first: &mut Connection, pool: &Pool| match direction {
            Direction::Upload => {
                Uploader { objects, on_ref, progress, pool, is_over: false.into() }.round(first, transfers)
            }
            Direction::Download => {
                cached::take(first, transfers, objects, on_ref, progress)?;
                let capabilities = first.capabilities;
                Downloader { objects, on_ref, progress, pool, capabilities, may_be_gone }.run(first, transfers)
            }
        };
        let attempt = |remote: &mut Self| {
            while transfers.iter().any(|transfer| transfer.is_pending()) {
                remote.with_pool(transfers, work)?;
            }
            Ok(())
        };
        cached::keep_during(transfers, objects, || {
            if let Err(error) = progress.during(transfers, || self.with_reconnects(transfers, attempt)) {
                transfers.iter().for_each(|transfer| transfer.fail(&error));
            }
        });
    }

    /// One request and its reply.
    pub fn exchange<T>(&mut self, request: &Request, read: impl Fn(&mut Reply<'_>) -> io::Result<T>) -> Result<T> {
        self.with_reconnects(&[], |remote| remote.connect().map_err(io::Error::other)?.exchange(request, &read))
    }

    /// Does the work, and fills the pool meanwhile if that turns out to be worth it.
    fn with_pool(
        &mut self,
        transfers: &[&Transfer],
        work: impl Fn(&mut Connection, &Pool) -> io::Result<()>,
    ) -> io::Result<()> {
        let Self { ssh, path, direction, progress, pool, connection: Some(Ok(first)), .. } = self else {
            return Err(io::ErrorKind::NotConnected.into());
        };
        let watch = first.watch.clone();
        let has_ranges = first.capabilities.has_ranges(*direction) && !pool.refuses_ranges.load(Ordering::Relaxed);
        let left = || {
            let sizes = Vec::from_iter(transfer::pending(transfers).into_iter().map(Transfer::left));
            let indivisible = sizes.iter().copied().max().filter(|_| !has_ranges).unwrap_or(0);
            sizes.into_iter().fold(0, u64::saturating_add) - indivisible
        };
        if pool.size() > 0 || !pool.may_help(&watch) || left() < MIN_BYTES_FOR_SESSIONS {
            return work(first, pool);
        }
        let open = |ssh: &Ssh| {
            let watch = Watch::new(progress.wire_bytes.clone(), watch.patience.load(Ordering::Relaxed));
            let command = ssh.lfs_command("git-lfs-transfer", path, *direction);
            Connection::open(command, watch, Compressor::with_little_memory()).ok()
        };
        let (working, done) = mpsc::channel();
        let (outcome, mut opened) = thread::scope(|scope| {
            let opener = scope.spawn(|| {
                let mut opened = pool.open_when_needed((ssh, &watch), left, done, open);
                match direction {
                    // An upload hands its work over by itself.
                    Direction::Upload => pool.sessions().append(&mut opened),
                    // A get cannot be taken back, except by ending its session.
                    Direction::Download => _ = watch.is_lost.fetch_or(opened.len() > 1, Ordering::Relaxed),
                }
                opened
            });
            let outcome = work(first, pool);
            drop(working);
            (outcome, opener.join().expect("opening sessions does not panic"))
        });
        let successor = if opened.len() > 1 { opened.pop() } else { None };
        pool.sessions().append(&mut opened);
        let Some(successor) = successor else { return outcome };
        self.masters.push(mem::replace(first, successor).close_session());
        work(first, pool)
    }

    /// Calls `attempt` until it gets through without losing the connection. It must skip what is done already.
    fn with_reconnects<T>(
        &mut self,
        transfers: &[&Transfer],
        mut attempt: impl FnMut(&mut Self) -> io::Result<T>,
    ) -> Result<T> {
        self.connect().map(drop).map_err(|error| anyhow!("{} {error}", self.ssh.host))?;
        let allowance = transfers.iter().map(|transfer| transfer.object.size / BYTES_PER_SILENT_SECOND).max();
        let (mut failures, mut furthest) = (0, self.progress.position());
        loop {
            let patience = (PATIENCE + allowance.unwrap_or(0)) << failures;
            let be_patient = |session: &mut Connection| session.watch.patience.store(patience, Ordering::Relaxed);
            self.pool.sessions().iter_mut().for_each(be_patient);
            let (cause, is_key_refused) = match self.connect().map(be_patient).map(|()| attempt(self)) {
                Ok(Ok(value)) => return Ok(value),
                Ok(Err(error)) => (format!("the connection was lost ({})", describe(&error)), false),
                Err(OpenError::NotPureSsh(cause) | OpenError::Unreachable(cause)) => (cause, false),
                Err(OpenError::NoLogin(cause)) => (cause, true),
            };
            if self.progress.position() > furthest {
                (failures, furthest) = (0, self.progress.position());
            }
            if failures == MAX_RECONNECTS || is_key_refused || stop::is_requested() {
                let message = format!("{cause}; run the command again to resume");
                self.give_up(message.clone());
                bail!(message);
            }
            warn(format!("{cause}; connecting again"));
            self.hang_up();
            // The login itself may be what has stalled, and another process may hold it.
            self.ssh.tell_master("stop");
            sleep(FIRST_PAUSE * 2_u32.pow(failures));
            failures += 1;
        }
    }
}

/// The framing's own words for an early end are meant for a server's log.
fn describe(error: &io::Error) -> String {
    let has_ended =
        matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) || is_cut_short(error);
    if has_ended { "ssh has ended".to_owned() } else { error.to_string() }
}
