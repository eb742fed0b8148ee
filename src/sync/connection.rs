//! One connection to `git-lfs-transfer`, on which requests are sent without waiting for their replies.
//!
//! A server answers requests in order, so that is valid in version 1 of the protocol. One thread writes the requests
//! while another reads the replies, because a server that cannot get rid of its replies stops reading.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::Duration;

use crate::protocol::{Body, Compressor, Message, PacketReader, PacketWriter, payload};
use crate::text::{decimal, printable};

/// ssh exits with this when it, and not the remote command, has failed.
const SSH_FAILURE: i32 = 255;

/// The most lines that a reply may have, which bounds the memory that a server can make us use.
const MAX_LINES: usize = 100_000;

/// What the server has advertised beyond version 1.
#[derive(Clone, Copy)]
pub struct Capabilities {
    pub compression: bool,
    pub delta: bool,
    pub resume: bool,
}

impl Capabilities {
    /// Other servers may need the optional steps of the protocol: a batch before a download, a verify after an upload.
    pub fn is_foreign(self) -> bool {
        !self.resume
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// ssh got through, but nothing there speaks the protocol for this repository and user.
    #[error("git-lfs-transfer did not start: {0}")]
    NoTransfer(String),
    #[error("cannot connect: {0}")]
    Unreachable(String),
}

/// Counts the bytes that pass through it.
pub struct Counted<T> {
    stream: T,
    total: Arc<AtomicU64>,
}

impl<T> Counted<T> {
    fn add(&self, count: usize) {
        self.total.fetch_add(count as u64, Ordering::Relaxed);
    }
}

impl<T: Read> Read for Counted<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer).inspect(|&count| self.add(count))
    }
}

impl<T: Write> Write for Counted<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes).inspect(|&count| self.add(count))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

/// The sending side.
pub struct Requests {
    pub packets: PacketWriter<Counted<ChildStdin>>,
    pub compressor: Compressor,
}

impl Requests {
    /// Writes a request's first line and its arguments. The caller adds any body, and finishes it.
    pub fn begin(&mut self, lines: &[String]) -> io::Result<()> {
        lines.iter().try_for_each(|line| self.packets.line(line))
    }

    pub fn send(&mut self, lines: &[String]) -> io::Result<()> {
        self.begin(lines)?;
        self.packets.finish()
    }
}

pub struct Reply<'a> {
    pub status: u16,
    pub head: Message,
    pub body: &'a mut dyn ReplyBody,
}

/// A body can be read as bytes or as lines.
pub trait ReplyBody: Read {
    fn lines(&mut self) -> io::Result<Vec<String>>;

    /// Whether the connection has failed, as opposed to the bytes being wrong.
    fn is_broken(&self) -> bool;
}

impl<R: Read> ReplyBody for Body<'_, R> {
    fn lines(&mut self) -> io::Result<Vec<String>> {
        let mut lines = Vec::new();
        while let Some(line) = self.line().map_err(io::Error::other)? {
            if lines.len() == MAX_LINES {
                return Err(io::Error::other(format!("a reply has more than {MAX_LINES} lines")));
            }
            lines.push(line);
        }
        Ok(lines)
    }

    fn is_broken(&self) -> bool {
        self.has_failed()
    }
}

/// A reply that is not a success.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub status: u16,
    pub message: String,
}

impl Reply<'_> {
    /// Returns the server's reason, unless the request succeeded.
    pub fn refusal(&mut self) -> io::Result<Option<Refusal>> {
        if (200..300).contains(&self.status) {
            return Ok(None);
        }
        let message = self.body.lines()?.first().map_or(format!("status {}", self.status), |line| printable(line));
        Ok(Some(Refusal { status: self.status, message }))
    }
}

pub struct Connection {
    pub capabilities: Capabilities,
    // The streams are declared first so that they are closed before ssh is waited for.
    requests: Requests,
    /// `None` once the connection is lost.
    replies: Option<PacketReader<Counted<ChildStdout>>>,
    ssh: SshProcess,
    has_version_reply: bool,
}

impl Connection {
    /// `wire_bytes` is increased by all that is sent and received.
    pub fn open(mut command: Command, wire_bytes: &Arc<AtomicU64>) -> Result<Self, OpenError> {
        let unreachable = |error: io::Error| OpenError::Unreachable(error.to_string());
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut ssh =
            SshProcess::new(spawned.map_err(|error| OpenError::Unreachable(format!("cannot start ssh: {error}")))?);
        let (Some(stdin), Some(stdout)) = (ssh.child.stdin.take(), ssh.child.stdout.take()) else {
            unreachable!("both are piped")
        };
        let mut replies = PacketReader::new(Counted { stream: stdout, total: wire_bytes.clone() });
        let packets = PacketWriter::new(Counted { stream: stdin, total: wire_bytes.clone() });
        let mut requests = Requests { packets, compressor: Compressor::new() };

        let Some(advertisement) = read_advertisement(&mut replies) else {
            drop((requests, replies));
            return Err(ssh.explain_failure());
        };
        // Its reply is read with the first real one, which saves a round trip.
        requests.send(&["version 1".to_owned()]).map_err(unreachable)?;
        let capabilities = Capabilities {
            compression: advertisement.has(payload::COMPRESSION),
            delta: advertisement.has(payload::DELTA),
            resume: advertisement.has(payload::RESUME),
        };
        Ok(Self { capabilities, requests, replies: Some(replies), ssh, has_version_reply: false })
    }

    /// Sends a request for each item, and hands each reply to `receive` together with what `send` returned for it.
    /// `send` returns `None` if it has sent nothing. At most `window` requests wait for their replies.
    ///
    /// An error means that the connection is lost. What went wrong with one item is for the two closures to record.
    pub fn pipeline<T: Sync, S: Send>(
        &mut self,
        items: &[T],
        window: usize,
        mut send: impl FnMut(&T, &mut Requests) -> io::Result<Option<S>> + Send,
        mut receive: impl FnMut(&T, S, Reply<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut replies = self.replies.take().ok_or(io::ErrorKind::BrokenPipe)?;
        let Self { requests, replies: kept_replies, ssh, has_version_reply, .. } = self;
        let (sent, awaited) = mpsc::sync_channel(window);
        thread::scope(|scope| {
            let writer = scope.spawn(move || {
                for item in items {
                    if let Some(state) = send(item, requests)?
                        && sent.send((item, state)).is_err()
                    {
                        break;
                    }
                }
                Ok(())
            });
            let outcome = awaited.into_iter().try_for_each(|(item, state)| {
                if !*has_version_reply {
                    read_reply(&mut replies, |mut reply| {
                        reply.refusal()?.map_or(Ok(()), |refusal| Err(io::Error::other(refusal)))
                    })?;
                    *has_version_reply = true;
                }
                read_reply(&mut replies, |reply| receive(item, state, reply))
            });
            if outcome.is_ok() {
                *kept_replies = Some(replies);
            } else {
                // The writer may be blocked. Closing the pipe ends ssh even if what we kill is only a shell around it.
                ssh.kill();
                drop(replies);
            }
            let written = writer.join().expect("sending does not panic");
            outcome.and(written)
        })
    }

    /// One request and its reply.
    pub fn exchange<T>(&mut self, request: &[String], read: impl FnOnce(Reply<'_>) -> io::Result<T>) -> io::Result<T> {
        let (mut read, mut result) = (Some(read), None);
        self.pipeline(
            &[()],
            1,
            |(), requests| requests.send(request).map(Some),
            |(), (), reply| {
                result = read.take().map(|read| read(reply)).transpose()?;
                Ok(())
            },
        )?;
        Ok(result.expect("one request has one reply"))
    }

    /// Ends the session. All that matters has been acknowledged, so the reply is not waited for.
    pub fn close(mut self) {
        let _ = self.requests.send(&["quit".to_owned()]);
        let Self { requests, replies, mut ssh, .. } = self;
        drop(requests);
        thread::spawn(move || {
            let _ = ssh.child.wait();
            drop(replies);
        });
    }
}

fn read_advertisement(replies: &mut PacketReader<impl Read>) -> Option<Message> {
    let (message, body) = Message::read(replies).ok()?;
    body.finish().ok()?;
    message.ok().filter(|message| message.has("version=1"))
}

fn read_reply(replies: &mut PacketReader<impl Read>, read: impl FnOnce(Reply<'_>) -> io::Result<()>) -> io::Result<()> {
    let (head, mut body) = Message::read(replies)?;
    let head = head.map_err(io::Error::other)?;
    let status = decimal(&head.operand).filter(|_| head.command == "status").and_then(|code| code.try_into().ok());
    let status = status.ok_or_else(|| io::Error::other("the server sent a reply without a status"))?;
    read(Reply { status, head, body: &mut body })?;
    body.finish()
}

/// The ssh process. Dropping it kills it.
struct SshProcess {
    child: Child,
    last_message: Arc<Mutex<String>>,
    /// Is disconnected when its stderr has ended.
    stderr_ended: mpsc::Receiver<()>,
}

impl SshProcess {
    /// Passes on what ssh prints, and keeps the last line, because git-lfs hides the stderr of its agent.
    fn new(mut child: Child) -> Self {
        let stderr = BufReader::new(child.stderr.take().expect("stderr is piped"));
        let last_message = Arc::new(Mutex::new(String::new()));
        let (ended, stderr_ended) = mpsc::channel();
        let shared = last_message.clone();
        thread::spawn(move || {
            for line in stderr.split(b'\n').map_while(Result::ok) {
                let line = printable(String::from_utf8_lossy(&line).trim_end());
                let _ = writeln!(io::stderr(), "{line}");
                *shared.lock().unwrap_or_else(PoisonError::into_inner) = line;
            }
            drop(ended);
        });
        Self { child, last_message, stderr_ended }
    }

    fn explain_failure(mut self) -> OpenError {
        let status = self.child.wait().ok().and_then(|status| status.code());
        // A shared connection's master can keep stderr open.
        let _ = self.stderr_ended.recv_timeout(Duration::from_millis(500));
        let message = self.last_message.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let message = if message.is_empty() { "the server did not answer in the protocol".to_owned() } else { message };
        if status == Some(SSH_FAILURE) { OpenError::Unreachable(message) } else { OpenError::NoTransfer(message) }
    }

    fn kill(&mut self) {
        let _ = self.child.kill();
    }
}

impl Drop for SshProcess {
    fn drop(&mut self) {
        self.kill();
        let _ = self.child.wait();
    }
}
