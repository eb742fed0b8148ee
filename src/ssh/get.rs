//! The request `get-object`, for all of an object or a range of it.

use std::io::{Cursor, Read};
use std::sync::Arc;

use super::download::{Download, LARGE};
use super::objects::{number, uses};
use super::reply::{self, Reply};
use crate::object::{Direction, Oid};
use crate::protocol::{Message, Signature, payload};
use crate::service::{self, Error, Result, Session};
use crate::store::{Content, Reader, explain_short_read};

/// A whole request.
pub struct Get {
    oid: Oid,
    size: Option<u64>,
    offset: u64,
    length: Option<u64>,
    is_compressed: bool,
    /// Of the client's base, if it wants a delta.
    signature: Option<Arc<Signature>>,
    /// Many that differ would take too much memory at once.
    has_new_signature: bool,
}

impl Get {
    /// `previous` is the last signature that the client has sent.
    pub fn read(
        session: &Session,
        request: &Message,
        body: impl Read,
        previous: &mut Option<Arc<Signature>>,
    ) -> Result<Self> {
        if session.direction() != Direction::Download {
            return Err(session.refusal("download", Error::forbidden("get-object needs a connection for download")));
        }
        let is_delta = uses(request, payload::DELTA)?;
        let has_new_signature = is_delta && !uses(request, payload::PREVIOUS_SIGNATURE)?;
        if has_new_signature {
            *previous = None;
            *previous = Some(Arc::new(Signature::read_from(body).map_err(Error::bad_request)?));
        }
        let no_signature = || Error::bad_request("this session has no previous signature");
        Ok(Self {
            oid: Oid::parse(&request.operand).map_err(Error::bad_request)?,
            size: request.argument("size").map(service::parse_size).transpose().map_err(Error::bad_request)?,
            offset: number(request, "offset")?.unwrap_or(0),
            length: number(request, "length")?,
            is_compressed: uses(request, payload::COMPRESSION)?,
            signature: is_delta.then(|| previous.clone().ok_or_else(no_signature)).transpose()?,
            has_new_signature,
        })
    }

    pub fn fits_in_memory(&self) -> bool {
        let is_small = match self.length {
            Some(length) => length <= LARGE,
            None => self.size.is_some_and(|size| size.saturating_sub(self.offset) < LARGE),
        };
        is_small && !self.has_new_signature
    }

    pub fn answer(self, session: &Session) -> Result<Reply> {
        let Content { size, mut reader } = self.open(session)?;
        let length = self.length.unwrap_or(size.saturating_sub(self.offset));
        if self.fits_in_memory() {
            // Read now, a failure is still an ordinary reply, and several downloads from S3 can overlap.
            let mut bytes = vec![0; length as usize];
            reader.read_exact(&mut bytes).map_err(|error| Error::fault(explain_short_read(error)))?;
            reader = Reader::Stream(Box::new(Cursor::new(bytes)));
        }
        let Self { oid, offset, is_compressed, signature, .. } = self;
        let download = Download { oid, reader, length, reaches_end: offset + length == size, is_compressed, signature };
        Ok(Reply { arguments: vec![format!("size={size}")], body: reply::Body::Object(download), ..Reply::ok() })
    }

    fn open(&self, session: &Session) -> Result<Content> {
        let Self { oid, size: expected, offset, length, .. } = *self;
        if offset == 0 && length.is_none() {
            return session.get(oid, expected, 0);
        }
        // Trusting the client's size saves a request to S3. What is wrong with the object itself is still said first.
        let size = expected.map_or_else(|| session.size(oid, None), Ok)?;
        let content = match length.map_or(Some(size), |length| offset.checked_add(length)) {
            _ if offset >= size => Err(Error::bad_request(format!("bad offset {offset}: it is not inside the object"))),
            Some(end) if offset < end && end <= size => session.get_range(oid, size, offset..end),
            _ => Err(Error::bad_request("bad length: the range is empty, or ends outside the object")),
        };
        content.or_else(|error| session.size(oid, expected).and(Err(error)))
    }
}
