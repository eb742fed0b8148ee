//! One request: a command line, `key=value` lines, perhaps a delimiter and a body, and a flush.
//!
//! git-lfs sends all of a request before it reads, so each is read to its flush, whatever becomes of it.

use std::io::{self, Read};

use super::wire::{Input, Packet, broken};
use crate::service::{self, Error};
use crate::text::quoted;

/// Clients send five at most.
const MAX_ARGUMENTS: usize = 64;

pub struct Request {
    pub command: String,
    /// What follows the command on its line.
    pub operand: String,
    arguments: Vec<String>,
}

impl Request {
    /// Reads up to the body. The inner error is the client's mistake, after which the connection goes on.
    pub fn read<R: Read>(input: &mut Input<R>) -> io::Result<(service::Result<Self>, Body<'_, R>)> {
        let mut lines = Ok(Vec::new());
        let end = loop {
            let line = match input.packet()? {
                Packet::Data(length) => input.line(length)?,
                end => break end,
            };
            lines = lines.and_then(|mut lines| {
                if lines.len() > MAX_ARGUMENTS {
                    return Err(Error::too_large(format!("a request may have {MAX_ARGUMENTS} arguments")));
                }
                lines.push(text(line)?);
                Ok(lines)
            });
        };
        let request = lines.and_then(|lines| {
            let mut lines = lines.into_iter();
            let first = lines.next().ok_or_else(|| Error::bad_request("the request has no command"))?;
            let (command, operand) = first.split_once(' ').unwrap_or((&first, ""));
            Ok(Self { command: command.to_owned(), operand: operand.to_owned(), arguments: lines.collect() })
        });
        Ok((request, Body { input, left: 0, ended: end == Packet::Flush, failure: None }))
    }

    pub fn argument(&self, key: &str) -> Option<&str> {
        self.arguments.iter().rev().find_map(|line| line.strip_prefix(key)?.strip_prefix('='))
    }

    pub fn required(&self, key: &str) -> service::Result<&str> {
        self.argument(key).ok_or_else(|| Error::bad_request(format!("{} needs the argument {key}=", self.command)))
    }

    /// Clients have used both keys.
    pub fn on_ref(&self) -> Option<&str> {
        self.argument("refname").or_else(|| self.argument("refspec")).filter(|name| !name.is_empty())
    }
}

fn text(line: Vec<u8>) -> service::Result<String> {
    String::from_utf8(line).map_err(|error| {
        Error::bad_request(format!("{} is not UTF-8", quoted(&String::from_utf8_lossy(error.as_bytes()))))
    })
}

/// The packets after the delimiter, as bytes or as lines. A failure of the stream is kept for `finish`.
#[must_use]
pub struct Body<'a, R> {
    input: &'a mut Input<R>,
    /// Unread bytes of the current packet.
    left: usize,
    ended: bool,
    failure: Option<io::Error>,
}

impl<R: Read> Body<'_, R> {
    pub fn line(&mut self) -> service::Result<Option<String>> {
        let line = self.step(|body| body.input.line(std::mem::take(&mut body.left)));
        line.map_err(Error::bad_request)?.map(text).transpose()
    }

    /// Drops what is left of the request, without keeping any of it.
    pub fn finish(mut self) -> io::Result<()> {
        // Most requests have ended, and `io::copy` would first clear a buffer.
        if !self.ended {
            let _ = io::copy(&mut self, &mut io::sink());
        }
        self.failure.map_or(Ok(()), Err)
    }

    /// Calls `take` on the next packet that has data; `None` at the flush.
    fn step<T>(&mut self, take: impl FnOnce(&mut Self) -> io::Result<T>) -> io::Result<Option<T>> {
        if self.failure.is_none() {
            match self.advance().and_then(|more| more.then(|| take(self)).transpose()) {
                Ok(taken) => return Ok(taken),
                Err(error) => self.failure = Some(error),
            }
        }
        Err(io::Error::other(self.failure.as_ref().map(ToString::to_string).unwrap_or_default()))
    }

    fn advance(&mut self) -> io::Result<bool> {
        while self.left == 0 && !self.ended {
            match self.input.packet()? {
                Packet::Data(length) => self.left = length,
                Packet::Flush => self.ended = true,
                Packet::Delimiter => return Err(broken("a request has two delimiters")),
            }
        }
        Ok(!self.ended)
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
