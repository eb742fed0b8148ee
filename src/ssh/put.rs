//! The request `put-object`, with the extensions that `docs/protocol.md` specifies.

use std::io::{self, Cursor, Read};

use super::download::LARGE;
use super::ranges::Gathered;
use super::reply::Reply;
use crate::protocol::payload::Encoding;
use crate::protocol::request::Put;
use crate::protocol::{Body, Status};
use crate::service::{Detail, Error, Result, Session};
use crate::sys;

impl Put {
    pub fn fits_in_memory(&self) -> bool {
        self.object.size < LARGE && self.offset.is_none() && self.ranges.is_none()
    }

    pub fn decode<'a>(&self, session: &'a Session, body: &'a mut Body<'_, impl Read>) -> Result<Box<dyn Read + 'a>> {
        let base = self.base.map(|oid| session.open_base(oid)).transpose()?;
        let decoded = match &self.ranges {
            Some(id) => {
                Encoding { is_compressed: false, base }.decode(Gathered::new(session, id, body, self.is_compressed)?)
            }
            None => Encoding { is_compressed: self.is_compressed, base }.decode(body),
        };
        decoded.map_err(Error::fault)
    }

    /// Reads the object into memory. An error is part of the result, so that `store` reports and audits it in its turn.
    pub fn read_ahead(&self, decoded: impl Read) -> ReadAhead {
        // One byte more than is due shows a body that is too long.
        let limit = self.object.size + 1;
        let mut bytes = Vec::with_capacity(limit as usize);
        let failure = decoded.take(limit).read_to_end(&mut bytes).err();
        ReadAhead { bytes: Cursor::new(bytes), failure }
    }

    pub fn store(&self, session: &Session, decoded: &mut dyn Read) -> Result<Reply> {
        if self.object.size >= LARGE {
            sys::grow_pipe(io::stdin());
        }
        let outcome = match self.offset {
            Some(offset) => session.put_resumable(self.object, offset, decoded),
            None => session.put(self.object, decoded),
        };
        outcome.map(|()| Reply::ok()).map_err(|error| match error.detail.as_deref() {
            // git-lfs sends an object again after a 429, but gives the push up after a 503.
            Some(Detail::Transient) => Error { status: Status::TOO_MANY_REQUESTS, ..error },
            _ => error,
        })
    }
}

/// An object in memory, or the failure to read it.
pub struct ReadAhead {
    bytes: Cursor<Vec<u8>>,
    failure: Option<io::Error>,
}

impl Read for ReadAhead {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.failure.take().map_or_else(|| self.bytes.read(buffer), Err)
    }
}
