//! The requests `get-object`, for all of an object or a range of it, and `list-chunks`, for its signature.

use std::io::{Cursor, Read};
use std::sync::Arc;

use super::download::{Download, LARGE};
use super::reply::{self, Reply};
use crate::object::{Direction, Oid};
use crate::protocol::Signature;
use crate::protocol::request::{Delta, Get};
use crate::service::{Error, Result, Session};
use crate::store::{Content, Reader, explain_short_read};

pub fn list_chunks(session: &Session, oid: Oid) -> Result<Reply> {
    let size = session.size(oid, None)?;
    let signature = Signature::compute(session.open_base(oid)?, size)
        .map_err(|error| Error::fault(format!("the server cannot read object {oid}: {error}")))?;
    Ok(Reply { body: reply::Body::Signature(signature), ..Reply::ok() })
}

impl Get {
    /// Returns the signature of the client's base, if it wants a delta. `previous` is the last one that it has sent.
    pub fn read_body(
        &self,
        session: &Session,
        body: impl Read,
        previous: &mut Option<Arc<Signature>>,
    ) -> Result<Option<Arc<Signature>>> {
        if session.direction() != Direction::Download {
            return Err(session.refusal("download", Error::forbidden("get-object needs a connection for download")));
        }
        if self.delta == Some(Delta::AgainstBody) {
            *previous = None;
            *previous = Some(Arc::new(Signature::read_from(body).map_err(Error::bad_request)?));
        }
        let no_signature = || Error::bad_request("this session has no previous signature");
        self.delta.map(|_| previous.clone().ok_or_else(no_signature)).transpose()
    }

    pub fn fits_in_memory(&self) -> bool {
        let is_small = match self.length {
            Some(length) => length <= LARGE,
            None => self.size.is_some_and(|size| size.saturating_sub(self.offset) < LARGE),
        };
        // Many signatures that differ would take too much memory at once.
        is_small && self.delta != Some(Delta::AgainstBody)
    }

    pub fn answer(self, session: &Session, signature: Option<Arc<Signature>>) -> Result<Reply> {
        let Content { size, mut reader } = self.open(session)?;
        let length = self.length.unwrap_or(size.saturating_sub(self.offset));
        if self.fits_in_memory() {
            // Read now, a failure is still an ordinary reply, and several downloads from S3 can overlap.
            let mut bytes = vec![0; length as usize];
            reader.read_exact(&mut bytes).map_err(|error| Error::fault(explain_short_read(error)))?;
            reader = Reader::Stream(Box::new(Cursor::new(bytes)));
        }
        let Self { oid, offset, is_compressed, .. } = self;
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
