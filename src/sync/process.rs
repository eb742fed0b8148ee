//! The ssh process, and streams to it that notice when the server has stalled.

use std::io::{self, ErrorKind, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{mem, thread};

use parking_lot::Mutex;

use super::messages::Messages;
use super::pipes::{self, End, TICK};
use super::progress::warn;
use super::ssh::KEEP_ALIVE;
use super::stop;
use crate::trace::Traced;

/// A read or a write that has to wait wakes up after each `TICK`, so that is the unit of silence.
const SECONDS_UNTIL_WARNING: u64 = 20;

/// What the two streams of a connection share.
#[derive(Default)]
pub struct Watch {
    /// All that has been sent and received, over this connection and those before and beside it.
    bytes: Arc<AtomicU64>,
    own_bytes: AtomicU64,
    /// The shortest wait for a reply so far.
    round_trip: Mutex<Option<Duration>>,
    /// After so many seconds of silence, the connection counts as lost. It is 0 for no limit during the login, where ssh
    /// may be asking for a passphrase.
    pub patience: AtomicU64,
    pub is_lost: AtomicBool,
    has_warned: AtomicBool,
    messages: Arc<Messages>,
}

impl Watch {
    pub fn new(bytes: Arc<AtomicU64>, patience: u64) -> Self {
        Self { bytes, patience: patience.into(), ..Self::default() }
    }

    /// What this connection alone has sent and received.
    pub fn bytes(&self) -> u64 {
        self.own_bytes.load(Relaxed)
    }

    pub fn round_trip(&self) -> Option<Duration> {
        *self.round_trip.lock()
    }

    pub fn note_reply(&self, asked_at: Instant) {
        let mut shortest = self.round_trip.lock();
        *shortest = Some(asked_at.elapsed().min(shortest.unwrap_or(Duration::MAX)));
    }
}

/// One direction of a connection.
pub struct Stream {
    end: End,
    watch: Arc<Watch>,
}

impl Stream {
    fn patiently(&mut self, mut attempt: impl FnMut(&mut End) -> io::Result<usize>) -> io::Result<usize> {
        let Watch { bytes, own_bytes, patience, is_lost, has_warned, messages, .. } = &*self.watch;
        let (mut silence, mut seen, patience) = (0, bytes.load(Relaxed), patience.load(Relaxed));
        loop {
            if patience > 0 && (silence >= patience || is_lost.load(Relaxed) || stop::is_requested()) {
                is_lost.store(true, Relaxed);
                return Err(io::Error::other("the server stopped answering"));
            }
            match attempt(&mut self.end) {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
                Ok(count) => {
                    bytes.fetch_add(count as u64, Relaxed);
                    own_bytes.fetch_add(count as u64, Relaxed);
                    return Ok(count);
                }
            }
            silence = if mem::replace(&mut seen, bytes.load(Relaxed)) == seen { silence + 1 } else { 0 };
            if patience == 0 {
                let _ = io::stderr().write_all(messages.take_due(silence).as_bytes());
            }
            if silence == SECONDS_UNTIL_WARNING && !has_warned.swap(true, Relaxed) {
                let cause = if patience == 0 { "ssh is still logging in, or " } else { "" };
                warn(format!("{cause}the server has not answered for {silence} s"));
            }
        }
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.patiently(|end| end.read(buffer))
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.patiently(|end| end.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

static RUNNING: AtomicUsize = AtomicUsize::new(0);

/// A running ssh. Dropping this ends ssh. Its streams must be closed before that.
pub struct SshProcess {
    child: Child,
    is_wrapper: bool,
    /// Gets its messages, once its stderr has ended.
    messages: mpsc::Receiver<String>,
}

impl SshProcess {
    /// How many this process has.
    pub fn count() -> usize {
        RUNNING.load(Relaxed)
    }

    /// Also returns the streams for requests and for replies.
    pub fn start(mut command: Command, watch: &Arc<Watch>) -> io::Result<(Self, [Stream; 2])> {
        let [(requests, stdin), (replies, stdout)] = pipes::open()?;
        let mut child = command.stdin(stdin).stdout(stdout).stderr(Stdio::piped()).traced_spawn()?;
        let is_wrapper = !command.get_args().any(|arg| arg == KEEP_ALIVE);
        let (stderr, collected) = (child.stderr.take().expect("stderr is piped"), watch.messages.clone());
        let (sender, messages) = mpsc::channel();
        thread::spawn(move || {
            collected.collect(stderr);
            let _ = sender.send(collected.text());
        });
        RUNNING.fetch_add(1, Relaxed);
        Ok((Self { child, is_wrapper, messages }, [requests, replies].map(|end| Stream { end, watch: watch.clone() })))
    }

    /// Returns its exit code and its messages.
    pub fn finish(&mut self) -> (Option<i32>, String) {
        // A master that ssh has left running may keep its stderr open.
        (self.end(), self.messages.recv_timeout(TICK / 5).unwrap_or_default())
    }

    /// Gives ssh a moment to end by itself.
    fn end(&mut self) -> Option<i32> {
        let deadline = Instant::now() + TICK;
        while self.child.try_wait().is_ok_and(|status| status.is_none()) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
        self.child.kill().and_then(|()| self.child.wait()).ok()?.code()
    }
}

impl Drop for SshProcess {
    fn drop(&mut self) {
        // All that matters has been acknowledged, so waiting would only cost a round trip. A wrapper may have to clean up.
        if !self.is_wrapper {
            let _ = self.child.kill();
        }
        self.end();
        RUNNING.fetch_sub(1, Relaxed);
    }
}
