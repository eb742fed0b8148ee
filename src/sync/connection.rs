//! One connection to `git-lfs-transfer`, on which requests are sent without waiting for their replies.
//!
//! A server answers requests in order, so that is valid in version 1 of the protocol. One thread writes the requests
//! while another reads the replies, because a server that cannot get rid of its replies stops reading.

use std::io::{self, Write};
use std::process::Command;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::Instant;
use std::{iter, mem, thread};

use super::open_error::OpenError;
use super::process::{SshProcess, Stream, Watch};
use super::transfer::Refusal;
use crate::object::Direction;
use crate::protocol::request::{Delta, Get};
use crate::protocol::{Body, Compressor, Message, PacketReader, PacketWriter, Request, Signature, Status, payload};
use crate::text::{decimal, printable};

/// The most lines that a reply may have, which bounds the memory that a server can make us use.
const MAX_LINES: usize = 100_000;

/// What the server has advertised beyond version 1.
#[derive(Clone, Copy)]
pub struct Capabilities {
    pub compression: bool,
    pub delta: bool,
    pub resume: bool,
    pub get_ranges: bool,
    pub put_ranges: bool,
}

impl Capabilities {
    /// Other servers may need the optional steps of the protocol: a batch before a download, a verify after an upload.
    pub fn is_foreign(self) -> bool {
        !self.resume
    }

    pub fn has_ranges(self, direction: Direction) -> bool {
        if direction == Direction::Upload { self.put_ranges } else { self.get_ranges }
    }
}

/// The sending side.
pub struct Requests {
    pub packets: PacketWriter<Stream>,
    pub compressor: Compressor,
}

impl Requests {
    /// Writes a request up to its body, and then the `credentials` that a batch has given for its object.
    fn write(&mut self, request: &Request, credentials: &[String]) -> io::Result<()> {
        request.trace();
        request.lines().iter().chain(credentials).try_for_each(|line| self.packets.line(line))
    }

    /// Sends a request that has no body.
    pub fn send(&mut self, request: &Request, credentials: &[String]) -> io::Result<()> {
        self.write(request, credentials)?;
        self.packets.finish()
    }

    /// Begins a request. The caller adds its body, and finishes it.
    pub fn begin(&mut self, request: &Request, credentials: &[String]) -> io::Result<()> {
        self.write(request, credentials)?;
        self.packets.delimiter()
    }

    /// `signature` is that of the base, if the request asks for a delta.
    pub fn get(&mut self, get: Get, credentials: &[String], signature: Option<&Signature>) -> io::Result<()> {
        let Some(signature) = signature.filter(|_| get.delta == Some(Delta::AgainstBody)) else {
            return self.send(&Request::Get(get), credentials);
        };
        self.begin(&Request::Get(get), credentials)?;
        let mut body = self.packets.body();
        signature.write_to(&mut body).and_then(|()| body.flush())?;
        drop(body);
        self.packets.finish()
    }
}

/// A reply whose body has not been read yet.
pub struct Reply<'a> {
    pub status: Status,
    pub head: Message,
    pub body: Body<'a, Stream>,
}

impl Reply<'_> {
    pub fn lines(&mut self) -> io::Result<Vec<String>> {
        let lines = iter::from_fn(|| self.body.line().map_err(io::Error::other).transpose());
        let lines: Vec<String> = lines.take(MAX_LINES + 1).collect::<io::Result<_>>()?;
        if lines.len() > MAX_LINES { Err(io::Error::other("a reply has too many lines")) } else { Ok(lines) }
    }

    /// Returns the server's reason, unless the request succeeded.
    pub fn refusal(&mut self) -> io::Result<Option<Refusal>> {
        if self.status.is_success() {
            return Ok(None);
        }
        let message = self.lines()?.first().map_or(format!("status {}", self.status.0), |line| printable(line));
        Ok(Some(Refusal { status: self.status, message }))
    }
}

/// The receiving side.
struct Replies {
    packets: PacketReader<Stream>,
    has_version_reply: bool,
}

/// One session with the server, and the ssh that carries it.
pub struct Connection {
    pub capabilities: Capabilities,
    // The streams are declared first so that they are closed before ssh is waited for.
    requests: Requests,
    replies: Replies,
    ssh: SshProcess,
    pub watch: Arc<Watch>,
    has_sent_version: bool,
}

impl Connection {
    pub fn open(command: Command, watch: Watch, compressor: Compressor) -> Result<Self, OpenError> {
        let program = command.get_program().to_owned();
        let cannot_run = |error: io::Error| OpenError::NoLogin(format!("cannot run {}: {error}", program.display()));
        let watch = Arc::new(watch);
        let (mut ssh, [input, output]) = SshProcess::start(command, &watch).map_err(cannot_run)?;
        let requests = Requests { packets: PacketWriter::new(input), compressor };
        let mut replies = PacketReader::new(output);
        let Some(advertisement) = read_advertisement(&mut replies) else {
            drop((requests, replies));
            let (code, messages) = ssh.finish();
            return Err(OpenError::of_ssh(code, &messages));
        };
        let capabilities = Capabilities {
            compression: advertisement.has(payload::COMPRESSION),
            delta: advertisement.has(payload::DELTA),
            resume: advertisement.has(payload::RESUME),
            get_ranges: advertisement.has(payload::GET_RANGES),
            put_ranges: advertisement.has(payload::PUT_RANGES) && advertisement.has(payload::COMPRESSION),
        };
        let replies = Replies { packets: replies, has_version_reply: false };
        Ok(Self { capabilities, requests, replies, ssh, watch, has_sent_version: false })
    }

    /// Ends the session, but not ssh, which may be the master of other sessions.
    pub fn close_session(self) -> SshProcess {
        self.ssh
    }

    /// `version` goes with the first real request. That saves a round trip, and measures one.
    pub fn requests(&mut self) -> io::Result<&mut Requests> {
        if !mem::replace(&mut self.has_sent_version, true) {
            self.requests.send(&Request::Version, &[])?;
        }
        Ok(&mut self.requests)
    }

    /// Reads the reply to the oldest request that has none yet.
    pub fn receive<T>(&mut self, read: impl FnOnce(&mut Reply<'_>) -> io::Result<T>) -> io::Result<T> {
        self.replies.check_version(|| {}).and_then(|()| self.replies.next(read))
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
        mut receive: impl FnMut(&T, S, &mut Reply<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        if items.is_empty() {
            return Ok(());
        }
        let start = Instant::now();
        self.requests()?;
        let (requests, replies, watch) = (&mut self.requests, &mut self.replies, &*self.watch);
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
            let outcome = replies.check_version(|| watch.note_reply(start)).and_then(move |()| {
                awaited.into_iter().try_for_each(|(item, state)| {
                    replies.next(|reply| {
                        watch.note_reply(start);
                        receive(item, state, reply)
                    })
                })
            });
            // The writer may be blocked.
            watch.is_lost.fetch_or(outcome.is_err(), Ordering::Relaxed);
            let written = writer.join().expect("sending does not panic");
            outcome.and(written)
        })
    }

    /// One request and its reply.
    pub fn exchange<T>(
        &mut self,
        request: &Request,
        read: impl FnOnce(&mut Reply<'_>) -> io::Result<T>,
    ) -> io::Result<T> {
        let start = Instant::now();
        self.requests()?.send(request, &[])?;
        self.replies.check_version(|| self.watch.note_reply(start))?;
        self.replies.next(read)
    }
}

fn read_advertisement(replies: &mut PacketReader<Stream>) -> Option<Message> {
    let (message, body) = Message::read(replies).ok()?;
    body.finish().ok()?;
    message.ok().filter(|message| message.has("version=1"))
}

impl Replies {
    /// Reads the reply to `version` if that is still due, and then calls `has_come`.
    fn check_version(&mut self, has_come: impl FnOnce()) -> io::Result<()> {
        if mem::replace(&mut self.has_version_reply, true) {
            return Ok(());
        }
        let refusal = self.next(|reply| reply.refusal())?;
        has_come();
        refusal.map_or(Ok(()), |refusal| Err(io::Error::other(refusal)))
    }

    fn next<T>(&mut self, read: impl FnOnce(&mut Reply<'_>) -> io::Result<T>) -> io::Result<T> {
        let (head, body) = Message::read(&mut self.packets)?;
        let head = head.map_err(io::Error::other)?;
        let code = decimal(&head.operand).filter(|_| head.command == "status").and_then(|code| code.try_into().ok());
        let status = code.map(Status).ok_or_else(|| io::Error::other("the server sent a reply without a status"))?;
        let mut reply = Reply { status, head, body };
        let outcome = read(&mut reply);
        // A body that has failed knows the first cause.
        if outcome.is_ok() || reply.body.has_failed() {
            reply.body.finish()?;
        }
        outcome
    }
}
