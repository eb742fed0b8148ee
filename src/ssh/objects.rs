//! The requests about one object other than a get, with the extensions that `docs/protocol.md` specifies.

use std::io::{self, Cursor, Read};

use super::download::LARGE;
use super::ranges::{self, Gathered};
use super::reply::{self, Reply};
use crate::object::{Object, Oid};
use crate::protocol::payload::{self, Encoding};
use crate::protocol::{Body, Message, Signature, Status};
use crate::service::{self, Detail, Error, Result, Session};
use crate::sys;
use crate::text::{decimal, quoted};

/// The object that a request names with its operand and `size=`.
fn object(request: &Message) -> Result<Object> {
    service::parse_object(&request.operand, request.required("size")?).map_err(Error::bad_request)
}

pub fn number(request: &Message, key: &str) -> Result<Option<u64>> {
    let parse = |text| decimal(text).ok_or_else(|| Error::bad_request(format!("bad {key} {}", quoted(text))));
    request.argument(key).map(parse).transpose()
}

/// Whether the request asks for an extension such as `compression=zstd`. Any other value of that key is an error.
pub fn uses(request: &Message, extension: &str) -> Result<bool> {
    let (key, supported) = extension.split_once('=').unwrap_or_default();
    match request.argument(key) {
        Some(value) if value != supported => {
            Err(Error::bad_request(format!("bad {key} {}: this server has only {supported}", quoted(value))))
        }
        value => Ok(value.is_some()),
    }
}

pub fn verify(session: &Session, request: &Message) -> Result<Reply> {
    session.verify(object(request)?).map(|()| Reply::ok())
}

/// `list-chunks`: the signature of a base that the client lacks.
pub fn list_chunks(session: &Session, request: &Message) -> Result<Reply> {
    let oid = Oid::parse(&request.operand).map_err(Error::bad_request)?;
    let size = session.size(oid, None)?;
    let signature = Signature::compute(session.open_base(oid)?, size)
        .map_err(|error| Error::fault(format!("the server cannot read object {oid}: {error}")))?;
    Ok(Reply { body: reply::Body::Signature(signature), ..Reply::ok() })
}

/// `put-range`: a part of the body of a put in another session. `last_id` names the put of this session's last range.
pub fn put_range(session: &Session, request: &Message, body: impl Read, last_id: &mut Option<String>) -> Result<Reply> {
    request.required("offset")?;
    let encoding = Encoding { is_compressed: uses(request, payload::COMPRESSION)?, base: None };
    let (offset, bytes) = (number(request, "offset")?.unwrap_or(0), encoding.decode(body).map_err(Error::fault)?);
    let is_first = last_id.replace(request.operand.clone()).as_ref() != Some(&request.operand);
    ranges::pass_on(session, &request.operand, is_first, offset, bytes).map(|()| Reply::ok())
}

/// A `put-object` request, up to its body.
pub struct Put {
    object: Object,
    /// Is set if the upload is to be resumable.
    offset: Option<u64>,
    is_compressed: bool,
    pub base: Option<Oid>,
    /// The id under which other sessions may send the rest of the body.
    ranges: Option<String>,
}

impl Put {
    pub fn parse(request: &Message) -> Result<Self> {
        let base = if uses(request, payload::DELTA)? { Some(request.required("base")?) } else { None };
        Ok(Self {
            object: object(request)?,
            offset: number(request, "offset")?,
            is_compressed: uses(request, payload::COMPRESSION)?,
            base: base.map(Oid::parse).transpose().map_err(Error::bad_request)?,
            ranges: request.argument("ranges").map(str::to_owned),
        })
    }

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

pub struct ReadAhead {
    bytes: Cursor<Vec<u8>>,
    failure: Option<io::Error>,
}

impl Read for ReadAhead {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.failure.take().map_or_else(|| self.bytes.read(buffer), Err)
    }
}
