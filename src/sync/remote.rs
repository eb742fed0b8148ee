//! A remote's LFS server: connecting to it, and connecting again when the connection is lost.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail};

use super::connection::{Connection, OpenError};
use super::endpoint::Endpoint;
use super::progress::Progress;
use super::settings::Settings;
use super::ssh::Ssh;
use crate::object::Direction;

/// How often in a row we reconnect without getting any further. The pauses double from the first one.
const MAX_RECONNECTS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(500);

/// The server does not offer Git LFS over pure SSH, so git-lfs must do the work.
#[derive(Debug, thiserror::Error)]
#[error("{remote} does not offer Git LFS over pure SSH ({cause})")]
pub struct NotPureSsh {
    remote: String,
    cause: String,
}

pub struct Remote {
    /// A remote's name, or a URL.
    pub name: String,
    pub endpoint: Endpoint,
    direction: Direction,
    ssh: Option<Ssh>,
    connection: Option<Connection>,
    wire_bytes: Arc<AtomicU64>,
}

impl Remote {
    /// This does not connect yet.
    pub fn find(settings: &Settings, name: &str, direction: Direction) -> Result<Self> {
        let endpoint = Endpoint::find(settings, name, direction)?;
        let is_allowed = settings.get("lfs.sshtransfer") != Some("never");
        let ssh = endpoint.ssh.clone().filter(|_| is_allowed).map(|address| Ssh::new(settings, address));
        Ok(Self { name: name.to_owned(), endpoint, direction, ssh, connection: None, wire_bytes: Arc::default() })
    }

    pub fn share_login_with_sibling_processes(&mut self) {
        self.ssh.iter_mut().for_each(Ssh::share_with_sibling_processes);
    }

    /// All that has been sent and received so far.
    pub fn wire_bytes(&self) -> u64 {
        self.wire_bytes.load(Ordering::Relaxed)
    }

    /// Fails with [`NotPureSsh`] if git-lfs should be tried instead.
    pub fn connect(&mut self) -> Result<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.open()?,
        };
        Ok(self.connection.insert(connection))
    }

    fn open(&self) -> Result<Connection> {
        let not_pure = |cause: String| NotPureSsh { remote: self.name.clone(), cause };
        let Some(ssh) = &self.ssh else {
            let cause = if self.endpoint.ssh.is_some() { "lfs.sshtransfer is never" } else { "its LFS URL is not SSH" };
            bail!(not_pure(cause.to_owned()));
        };
        match Connection::open(ssh.command(self.direction)?, &self.wire_bytes) {
            Ok(connection) => Ok(connection),
            Err(error @ OpenError::NoTransfer(_)) => bail!(not_pure(error.to_string())),
            Err(error) => Err(error.into()),
        }
    }

    /// Calls `attempt` until it gets through without losing the connection. It must skip what is done already.
    pub fn with_reconnects<T>(
        &mut self,
        progress: &Progress,
        mut attempt: impl FnMut(&mut Connection) -> io::Result<T>,
    ) -> Result<T> {
        self.connect()?;
        let (mut failures, mut furthest) = (0, progress.position());
        loop {
            let cause = match self.connect().map(&mut attempt) {
                Ok(Ok(value)) => return Ok(value),
                Ok(Err(error)) => format!("the connection was lost ({})", describe(&error)),
                Err(error) => format!("{error:#}"),
            };
            self.connection = None;
            if progress.position() > furthest {
                (failures, furthest) = (0, progress.position());
            }
            if failures == MAX_RECONNECTS {
                bail!("{cause}; gave up after {MAX_RECONNECTS} more tries, so run the command again to resume");
            }
            progress.warn(format!("{cause}; connecting again"));
            sleep(FIRST_PAUSE * 2_u32.pow(failures));
            failures += 1;
        }
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            connection.close();
        }
    }
}

/// The framing's own words for an early end are meant for a server's log.
fn describe(error: &io::Error) -> String {
    let has_ended = error.kind() == io::ErrorKind::BrokenPipe || error.to_string().contains("the input ended");
    if has_ended { "ssh has ended".to_owned() } else { error.to_string() }
}
