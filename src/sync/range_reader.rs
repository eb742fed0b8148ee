//! Downloading one object through several sessions.
//!
//! The ranges are asked for in turn, and read in the same order. One that is early waits in its session's window. So the
//! file only ever grows at its end, and resumes like any other.

use std::collections::VecDeque;
use std::io::{self, Cursor, Read};

use super::base::LocalBase;
use super::connection::{Connection, Reply};
use super::pool::RANGE;
use super::transfer::Refusal;
use crate::object::Object;
use crate::protocol::payload::Encoding;
use crate::protocol::request::{Delta, Get};
use crate::protocol::{Base, Message, Signature};

/// A delta loses a chunk or two at each end of a range. So where it finds much in its base, the ranges grow.
const MAX_DELTA_RANGE: u64 = 8 << 20;

/// These keep a session's window full while its next request is under way.
const RANGES_PER_SESSION: usize = 4;

/// A reader of one object, whose ranges come through several sessions.
pub struct RangeReader<'a> {
    sessions: Vec<&'a mut Connection>,
    object: Object,
    base: Option<(LocalBase<'a>, Signature)>,
    on_refusal: &'a dyn Fn(&Message, Refusal),
    /// The next range to ask for, and how many came before it.
    offset: u64,
    length: u64,
    asked: usize,
    /// The length of each range that has been asked for and not read, oldest first.
    awaited: VecDeque<u64>,
    current: Cursor<Vec<u8>>,
    lost: Option<io::Error>,
    is_refused: bool,
}

impl<'a> RangeReader<'a> {
    pub fn new(
        sessions: Vec<&'a mut Connection>,
        object: Object,
        offset: u64,
        base: Option<(LocalBase<'a>, Signature)>,
        on_refusal: &'a dyn Fn(&Message, Refusal),
    ) -> Self {
        let (awaited, current) = Default::default();
        let (length, asked, lost, is_refused) = (RANGE as u64, 0, None, false);
        Self { sessions, object, base, on_refusal, offset, length, asked, awaited, current, lost, is_refused }
    }

    /// Leaves the sessions ready for other requests, and says whether a range was refused. An error means that a session
    /// is lost.
    pub fn finish(mut self) -> io::Result<bool> {
        self.lost.take().map_or(Ok(()), Err)?;
        while let Some((session, _)) = self.next_awaited() {
            self.sessions[session].receive(|_| Ok(()))?;
        }
        Ok(self.is_refused)
    }

    fn ask_ahead(&mut self) -> io::Result<()> {
        let count = self.sessions.len();
        while self.offset < self.object.size && self.awaited.len() < count * RANGES_PER_SESSION {
            let length = self.length.min(self.object.size - self.offset);
            // The last range earns the receipt, so all others must be here first.
            if self.offset + length == self.object.size && !self.awaited.is_empty() {
                break;
            }
            let session = &mut self.sessions[self.asked % count];
            let signature = self.base.as_ref().map(|(_, signature)| signature);
            let get = Get {
                oid: self.object.oid,
                size: Some(self.object.size),
                offset: self.offset,
                length: Some(length),
                is_compressed: session.capabilities.compression,
                // Each session gets the signature once.
                delta: signature.map(|_| if self.asked < count { Delta::AgainstBody } else { Delta::AgainstPrevious }),
            };
            session.requests()?.get(get, &[], signature)?;
            self.awaited.push_back(length);
            (self.offset, self.asked) = (self.offset + length, self.asked + 1);
        }
        Ok(())
    }

    /// The index of its session, and its length.
    fn next_awaited(&mut self) -> Option<(usize, u64)> {
        let session = (self.asked - self.awaited.len()) % self.sessions.len();
        Some((session, self.awaited.pop_front()?))
    }

    /// The outer error is that of a session, and the inner one that of the range. After the last range, there are no bytes.
    fn receive(&mut self) -> io::Result<io::Result<Vec<u8>>> {
        self.ask_ahead()?;
        let Some((session, length)) = self.next_awaited() else { return Ok(Ok(Vec::new())) };
        let session = &mut self.sessions[session];
        let (is_compressed, base) = (session.capabilities.compression, self.base.as_ref().map(|(file, _)| file));
        session.receive(|reply| {
            if let Some(refusal) = reply.refusal()? {
                self.is_refused = true;
                (self.on_refusal)(&reply.head, refusal.clone());
                return Ok(Err(io::Error::other(refusal)));
            }
            Ok(decode(reply, length, is_compressed, base).map(|(bytes, wire_bytes)| {
                self.length = if base.is_some() && wire_bytes < length / 8 { MAX_DELTA_RANGE } else { RANGE as u64 };
                bytes
            }))
        })
    }
}

/// Also returns how long the body was.
fn decode(
    reply: &mut Reply<'_>,
    length: u64,
    is_compressed: bool,
    base: Option<&LocalBase<'_>>,
) -> io::Result<(Vec<u8>, u64)> {
    let encoding = Encoding { is_compressed, base: base.map(|file| Box::new(file) as Box<dyn Base>) };
    let (mut body, mut bytes) = ((&mut reply.body).take(u64::MAX), Vec::with_capacity(length as usize + 1));
    if encoding.decode(&mut body)?.take(length + 1).read_to_end(&mut bytes)? as u64 != length {
        return Err(io::Error::other("the server sent a range of another length"));
    }
    Ok((bytes, u64::MAX - body.limit()))
}

impl Read for RangeReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            self.current = Cursor::default();
            let range = self.receive().map_err(|error| io::Error::other(self.lost.insert(error).to_string()));
            self.current = Cursor::new(range??);
        }
        self.current.read(buffer)
    }
}
