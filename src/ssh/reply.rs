//! One reply: a status, `key=value` lines, perhaps a delimiter and a body, and a flush.

use std::io::{self, Write};
use std::os::fd::AsFd;

use super::download::Download;
use crate::protocol::{Compressor, MAX_PAYLOAD, PacketWriter, Signature, Status};
use crate::service::{Detail, Error, Session, Unavailable};
use crate::store::Lock;
use crate::text::printable;

/// The sending side of a connection.
pub struct Output<'a, W: Write> {
    session: &'a Session,
    pub packets: PacketWriter<W>,
    compressor: Compressor,
}

impl<'a, W: Write> Output<'a, W> {
    pub fn new(session: &'a Session, stream: W) -> Self {
        Self { session, packets: PacketWriter::new(stream), compressor: Compressor::new() }
    }
}

/// A reply that is yet to be sent.
pub struct Reply {
    pub status: Status,
    pub arguments: Vec<String>,
    pub body: Body,
}

/// What follows a reply's delimiter.
pub enum Body {
    None,
    Lines(Vec<String>),
    Signature(Signature),
    Object(Download),
}

impl Reply {
    pub fn ok() -> Self {
        Self { status: Status::OK, arguments: Vec::new(), body: Body::None }
    }

    pub fn lock(status: Status, lock: &Lock) -> Self {
        Self { status, arguments: lock_arguments(lock), body: Body::None }
    }

    pub fn send<W: Write + AsFd>(self, Output { session, packets, compressor }: &mut Output<'_, W>) -> io::Result<()> {
        packets.line(&format!("status {}", self.status.0))?;
        self.arguments.iter().try_for_each(|argument| packets.line(argument))?;
        if !matches!(self.body, Body::None) {
            packets.delimiter()?;
        }
        // The status has been sent already, so a failure from here on can only end the connection before the flush.
        match self.body {
            Body::None => {}
            Body::Lines(lines) => lines.iter().try_for_each(|line| packets.line(line))?,
            Body::Signature(signature) => {
                let mut body = packets.body();
                signature.write_to(&mut body)?;
                body.flush()?;
            }
            Body::Object(download) if !download.reaches_end => download.send(packets, compressor)?,
            Body::Object(download) => {
                let oid = download.oid;
                download.send(packets, compressor)?;
                if session.keeps_receipts() {
                    packets.stream.flush()?;
                }
                session.note_download(oid);
            }
        }
        packets.finish()
    }
}

impl From<Error> for Reply {
    fn from(mut error: Error) -> Self {
        let arguments = match error.detail.as_deref() {
            Some(Detail::Lock(lock)) => lock_arguments(lock),
            Some(Detail::Operation(operation)) => vec![format!("operation-lock={}", operation.to_json())],
            Some(Detail::Unavailable(Unavailable::Expired(record))) => {
                let rule = printable(&record.rule);
                let rule = &rule[..rule.floor_char_boundary(MAX_PAYLOAD / 2)];
                vec![format!("expired-at={}", record.expired_at), format!("rule={rule}")]
            }
            _ => Vec::new(),
        };
        error.message.truncate(error.message.floor_char_boundary(MAX_PAYLOAD - 1));
        Self { status: error.status, arguments, body: Body::Lines(vec![error.message]) }
    }
}

fn lock_arguments(Lock { id, path, owner, locked_at, .. }: &Lock) -> Vec<String> {
    vec![format!("id={id}"), format!("path={path}"), format!("locked-at={locked_at}"), format!("ownername={owner}")]
}
