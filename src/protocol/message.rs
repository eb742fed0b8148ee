//! A request or a reply: a first line, `key=value` lines, perhaps a delimiter and a body, and a flush.
//!
//! git-lfs sends all of a request before it reads. So a message is always read to its flush, even if it is malformed or
//! refused, and the connection can then go on.

use std::io::{self, Read};
use std::mem;

use super::pktline::{Packet, PacketReader, broken};
use super::status::Status;
use crate::text::quoted;

/// Clients send five at most.
const MAX_ARGUMENTS: usize = 64;

/// What is wrong with a message whose framing is intact.
#[derive(Debug, thiserror::Error)]
pub enum Malformed {
    #[error("the request has no command")]
    Empty,
    #[error("a request may have {MAX_ARGUMENTS} arguments")]
    TooManyArguments,
    #[error("{} is not UTF-8", quoted(.0))]
    NotUtf8(String),
    #[error("{command} needs the argument {key}=")]
    MissingArgument { command: String, key: &'static str },
    /// An unknown command, or a bad value.
    #[error("{0}")]
    Invalid(String),
    /// The framing broke inside the body. `Body::finish` returns that error too.
    #[error("{0}")]
    Unreadable(io::Error),
}

impl From<String> for Malformed {
    fn from(problem: String) -> Self {
        Self::Invalid(problem)
    }
}

impl Malformed {
    pub fn status(&self) -> Status {
        match self {
            Self::TooManyArguments => Status::TOO_LARGE,
            _ => Status::BAD_REQUEST,
        }
    }
}

/// A request or a reply as text: everything before its body.
pub struct Message {
    /// The first word, which in a reply is `status`.
    pub command: String,
    /// The rest of the first line.
    pub operand: String,
    arguments: Vec<String>,
}

impl Message {
    /// Reads up to the body, which the caller must then `finish`.
    pub fn read<R: Read>(input: &mut PacketReader<R>) -> io::Result<(Result<Self, Malformed>, Body<'_, R>)> {
        let mut lines = Vec::new();
        let mut problem = None;
        let end = loop {
            let line = match input.packet()? {
                Packet::Data(length) => input.line(length)?,
                end => break end,
            };
            if problem.is_some() {
                continue;
            }
            match text(line) {
                _ if lines.len() > MAX_ARGUMENTS => problem = Some(Malformed::TooManyArguments),
                Ok(line) => lines.push(line),
                Err(error) => problem = Some(error),
            }
        };
        let message = problem.map_or_else(|| Self::from_lines(lines), Err);
        Ok((message, Body { input, left: 0, ended: end == Packet::Flush, pause: Pause::Forbidden, failure: None }))
    }

    pub(super) fn from_lines(lines: Vec<String>) -> Result<Self, Malformed> {
        let mut lines = lines.into_iter();
        let first = lines.next().ok_or(Malformed::Empty)?;
        let (command, operand) = first.split_once(' ').unwrap_or((&first, ""));
        Ok(Self { command: command.to_owned(), operand: operand.to_owned(), arguments: lines.collect() })
    }

    /// The last value that is given for a key.
    pub fn argument(&self, key: &str) -> Option<&str> {
        self.arguments.iter().rev().find_map(|line| line.strip_prefix(key)?.strip_prefix('='))
    }

    pub fn required(&self, key: &'static str) -> Result<&str, Malformed> {
        self.argument(key).ok_or_else(|| Malformed::MissingArgument { command: self.command.clone(), key })
    }

    /// Whether any line of the message is exactly this, as a capability is.
    pub fn has(&self, line: &str) -> bool {
        self.command == line || self.arguments.iter().any(|argument| argument == line)
    }
}

fn text(line: Vec<u8>) -> Result<String, Malformed> {
    String::from_utf8(line).map_err(|error| Malformed::NotUtf8(String::from_utf8_lossy(error.as_bytes()).into_owned()))
}

/// The packets after the delimiter, as bytes or as lines. A failure of the stream is kept for `finish`.
#[must_use]
pub struct Body<'a, R> {
    input: &'a mut PacketReader<R>,
    /// Unread bytes of the current packet.
    left: usize,
    ended: bool,
    pause: Pause,
    failure: Option<io::Error>,
}

/// A second delimiter, which ends the body but leaves the message open.
#[derive(PartialEq)]
enum Pause {
    Forbidden,
    Allowed,
    Reached,
}

impl<R: Read> Body<'_, R> {
    pub fn line(&mut self) -> Result<Option<String>, Malformed> {
        let line = self.step(|body| body.input.line(mem::take(&mut body.left)));
        line.map_err(Malformed::Unreadable)?.map(text).transpose()
    }

    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Lets a second delimiter end the body.
    pub fn allow_pause(&mut self) {
        self.pause = Pause::Allowed;
    }

    /// Whether the body has ended at a second delimiter.
    pub fn is_paused(&self) -> bool {
        self.pause == Pause::Reached
    }

    /// See [`PacketReader::has_buffered_data`].
    pub fn has_buffered_data(&self) -> bool {
        self.input.has_buffered_data()
    }

    /// Drops what is left of the message, without keeping any of it.
    pub fn finish(mut self) -> io::Result<()> {
        if self.pause == Pause::Allowed {
            let _ = io::copy(&mut self, &mut io::sink());
        }
        self.pause = Pause::Forbidden;
        // Most messages have ended, and `io::copy` would first clear a buffer.
        if !self.ended {
            let _ = io::copy(&mut self, &mut io::sink());
        }
        self.failure.map_or(Ok(()), Err)
    }

    /// Calls `take` on the next packet that has data. Returns `None` at the flush.
    fn step<T>(&mut self, take: impl FnOnce(&mut Self) -> io::Result<T>) -> io::Result<Option<T>> {
        if let Some(failure) = &self.failure {
            return Err(io::Error::other(failure.to_string()));
        }
        let outcome = match self.advance() {
            Ok(true) => take(self).map(Some),
            Ok(false) => Ok(None),
            Err(error) => Err(error),
        };
        outcome.map_err(|error| io::Error::other(self.failure.insert(error).to_string()))
    }

    /// Moves on to a packet that has unread data. Returns false at the flush.
    fn advance(&mut self) -> io::Result<bool> {
        while self.left == 0 && !self.ended && self.pause != Pause::Reached {
            match self.input.packet()? {
                Packet::Data(length) => self.left = length,
                Packet::Flush => self.ended = true,
                Packet::Delimiter if self.pause == Pause::Allowed => self.pause = Pause::Reached,
                Packet::Delimiter => return Err(broken("a request has two delimiters")),
            }
        }
        Ok(self.left > 0)
    }
}

impl<R: Read> Read for Body<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        let count = self.step(|body| {
            let wanted = body.left.min(buffer.len());
            body.input.data(&mut buffer[..wanted]).inspect(|count| body.left -= count)
        });
        Ok(count?.unwrap_or(0))
    }
}
