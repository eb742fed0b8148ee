//! An LFS server: connecting to it, and connecting again when the connection is lost.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};

use super::connection::{Connection, OpenError};
use super::download::Downloader;
use super::objects::LocalObjects;
use super::progress::{Progress, warn};
use super::ssh::Ssh;
use super::stop;
use super::transfer::Transfer;
use super::upload::Uploader;
use crate::object::Direction;

/// How often in a row we reconnect without getting any further. The pauses double from the first one.
const MAX_RECONNECTS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(500);

/// So many seconds of silence are a stall. That doubles with each reconnect, in case the server or the link is only slow.
const PATIENCE: u64 = 30;
/// A server is silent while it hashes or syncs an object, so each so many bytes of the largest one add a second.
const BYTES_PER_SILENT_SECOND: u64 = 10 << 20;

pub struct Remote {
    pub ssh: Ssh,
    path: String,
    direction: Direction,
    pub progress: Arc<Progress>,
    /// A failure is kept, so that a refused key is not tried again for each object.
    connection: Option<Result<Connection, OpenError>>,
}

impl Remote {
    /// This does not connect yet.
    pub fn new(ssh: Ssh, path: String, direction: Direction, progress: Arc<Progress>) -> Self {
        Self { ssh, path, direction, progress, connection: None }
    }

    pub fn connect(&mut self) -> Result<&mut Connection, OpenError> {
        let open = || {
            Connection::open(
                self.ssh.lfs_command("git-lfs-transfer", &self.path, self.direction),
                &self.progress.wire_bytes,
            )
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

    /// Unlike after `disconnect`, the next request connects again.
    pub fn hang_up(&mut self) {
        self.connection = None;
    }

    pub fn disconnect(&mut self) {
        self.connection = Some(Err(OpenError::Unreachable("the command has ended".to_owned())));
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
        let attempt = |connection: &mut Connection| match direction {
            Direction::Upload => Uploader { objects, on_ref, progress }.run(connection, transfers),
            Direction::Download => Downloader { objects, on_ref, progress, may_be_gone }.run(connection, transfers),
        };
        if let Err(error) = progress.during(transfers, || self.with_reconnects(transfers, attempt)) {
            transfers.iter().for_each(|transfer| transfer.fail(&error));
        }
    }

    /// Calls `attempt` until it gets through without losing the connection. It must skip what is done already.
    pub fn with_reconnects<T>(
        &mut self,
        transfers: &[&Transfer],
        mut attempt: impl FnMut(&mut Connection) -> io::Result<T>,
    ) -> Result<T> {
        self.connect().map(drop).map_err(|error| anyhow!("{} {error}", self.ssh.host))?;
        let allowance = transfers.iter().map(|transfer| transfer.object.size / BYTES_PER_SILENT_SECOND).max();
        let (mut failures, mut furthest) = (0, self.progress.position());
        loop {
            let outcome = self.connect().map(|connection| {
                connection.watch.patience.store((PATIENCE + allowance.unwrap_or(0)) << failures, Ordering::Relaxed);
                attempt(connection)
            });
            let (cause, is_key_refused) = match outcome {
                Ok(Ok(value)) => return Ok(value),
                Ok(Err(error)) => (format!("the connection was lost ({})", describe(&error)), false),
                Err(OpenError::NotPureSsh(cause)) => (cause, false),
                Err(OpenError::Unreachable(cause)) => (cause.clone(), !cause.starts_with("ssh: ")),
            };
            if self.progress.position() > furthest {
                (failures, furthest) = (0, self.progress.position());
            }
            if failures == MAX_RECONNECTS || is_key_refused || stop::is_requested() {
                let message = format!("{cause}; run the command again to resume");
                self.connection = Some(Err(OpenError::Unreachable(message.clone())));
                bail!(message);
            }
            warn(format!("{cause}; connecting again"));
            self.hang_up();
            sleep(FIRST_PAUSE * 2_u32.pow(failures));
            failures += 1;
        }
    }
}

/// The framing's own words for an early end are meant for a server's log.
fn describe(error: &io::Error) -> String {
    let has_ended = matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset)
        || error.to_string().contains("the input ended");
    if has_ended { "ssh has ended".to_owned() } else { error.to_string() }
}
