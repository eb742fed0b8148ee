//! Uploading one object through several sessions.
//!
//! The put begins like any other. Once the pool has sessions, it pauses, and the rest of its body goes through those in
//! turn, as `put-range`. The server puts them together again, so a delta is made and undone as one stream.

use std::io::{self, Write};

use super::connection::{Connection, Requests};
use super::pool::{Pool, RANGE, SSH_WINDOW};
use super::transfer::Transfer;
use crate::protocol::{Request, payload};

/// So many may wait for their replies. ssh's window is reached before that.
const RANGES_PER_SESSION: usize = 8;

/// The session with the paused put carries no ranges, so one other would gain nothing.
pub const MIN_POOL_SIZE: usize = 2;

/// A writer that takes a put's body before compression, and spreads it over the sessions.
pub struct RangeWriter<'a> {
    put: &'a mut Requests,
    transfer: &'a Transfer,
    pool: &'a Pool,
    id: &'a str,
    block: Vec<u8>,
    /// Of `block` in the body.
    offset: u64,
    is_paused: bool,
    sent: usize,
    answered: usize,
    is_refused: bool,
}

impl<'a> RangeWriter<'a> {
    pub fn new(put: &'a mut Requests, transfer: &'a Transfer, pool: &'a Pool, id: &'a str) -> Self {
        let block = Vec::with_capacity(RANGE);
        Self { put, transfer, pool, id, block, offset: 0, is_paused: false, sent: 0, answered: 0, is_refused: false }
    }

    /// Takes the outcome of writing the body, and returns whether every range has arrived. The caller then ends the put.
    pub fn finish(mut self, written: io::Result<()>) -> io::Result<bool> {
        match written.and_then(|()| self.end_ranges()) {
            Err(_) if self.is_refused => {
                // The ranges after the refused one would never be answered while the put waits.
                self.pool.sessions().clear();
                Ok(false)
            }
            outcome => outcome.map(|()| true),
        }
    }

    fn end_ranges(&mut self) -> io::Result<()> {
        if self.is_paused {
            // An empty range is the last.
            self.send_range(&mut self.pool.sessions())?;
            self.await_replies(&mut self.pool.sessions(), 0)?;
        }
        Ok(())
    }

    fn send_block(&mut self) -> io::Result<()> {
        let mut sessions = self.pool.sessions();
        if !self.is_paused && sessions.len() >= MIN_POOL_SIZE && self.transfer.left() > SSH_WINDOW {
            self.put.packets.delimiter()?;
            self.put.packets.stream.flush()?;
            self.is_paused = true;
        }
        if self.is_paused {
            self.send_range(&mut sessions)?;
        } else {
            // This may wait for the link, and sessions may join the pool meanwhile.
            drop(sessions);
            payload::encode(&self.block[..], None, Some(&mut self.put.compressor), &mut self.put.packets.body())?;
        }
        self.offset += self.block.len() as u64;
        self.block.clear();
        Ok(())
    }

    fn send_range(&mut self, sessions: &mut [Connection]) -> io::Result<()> {
        let count = sessions.len();
        self.await_replies(sessions, count * RANGES_PER_SESSION)?;
        let requests = sessions[self.sent % count].requests()?;
        requests.begin(&Request::PutRange { id: self.id.to_owned(), offset: self.offset, is_compressed: true }, &[])?;
        payload::encode(&self.block[..], None, Some(&mut self.put.compressor), &mut requests.packets.body())?;
        self.sent += 1;
        requests.packets.finish()
    }

    /// Leaves at most so many ranges without a reply.
    fn await_replies(&mut self, sessions: &mut [Connection], most: usize) -> io::Result<()> {
        while self.sent - self.answered > most {
            if let Some(refusal) = sessions[self.answered % sessions.len()].receive(|reply| reply.refusal())? {
                self.is_refused = true;
                return Err(io::Error::other(refusal));
            }
            self.answered += 1;
        }
        Ok(())
    }
}

impl Write for RangeWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.block.len() == RANGE {
            self.send_block()?;
        }
        let count = bytes.len().min(RANGE - self.block.len());
        self.block.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.block.is_empty() { Ok(()) } else { self.send_block() }
    }
}
