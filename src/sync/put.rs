//! One `put-object` request, and its reply.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use super::batch::Action;
use super::connection::{Capabilities, Reply, Requests};
use super::objects::MIN_RESUMABLE_SIZE;
use super::pool::Pool;
use super::progress::Progress;
use super::range_writer::RangeWriter;
use super::shares::MIN_SIZE_TO_SPLIT;
use super::transfer::{Outcome, Transfer};
use crate::object::Object;
use crate::protocol::{Request, Signature, Status, payload, request};
use crate::text::random_hex;

/// An object that the server lacks.
pub struct Put<'a> {
    pub transfer: &'a Transfer,
    pub action: Action,
    /// Only a base that the server has, or will have by then.
    pub base: Option<Object>,
    pub was_begun: AtomicBool,
    pub awaits_verify: AtomicBool,
}

/// How a put's body was sent.
#[derive(PartialEq)]
pub enum Sent {
    Whole,
    /// As a delta, or from an offset.
    Shortcut,
    UntilRangeWasRefused,
}

impl Put<'_> {
    /// Sends the file at `path`. With a `pool`, a large one goes on in ranges once that has sessions.
    pub fn send(
        &self,
        path: &Path,
        signature: Option<Signature>,
        pool: Option<&Pool>,
        capabilities: Capabilities,
        progress: &Progress,
        requests: &mut Requests,
    ) -> io::Result<Option<Sent>> {
        let Put { transfer, action: Action { offset, credentials, .. }, .. } = self;
        let size = transfer.object.size;
        let opened = File::open(path).and_then(|mut file| file.seek(SeekFrom::Start(*offset)).map(|_| file));
        let Ok(file) = opened.inspect_err(|error| transfer.fail(format!("cannot read it: {error}"))) else {
            return Ok(None);
        };

        let ranges = pool.filter(|_| size - offset >= MIN_SIZE_TO_SPLIT).map(|pool| (pool, random_hex::<16>()));
        let put = request::Put {
            object: transfer.object,
            offset: (capabilities.resume && (size >= MIN_RESUMABLE_SIZE || *offset > 0)).then_some(*offset),
            is_compressed: capabilities.compression,
            base: self.base.filter(|_| signature.is_some()).map(|base| base.oid),
            ranges: ranges.as_ref().map(|(_, id)| id.clone()),
        };
        requests.begin(&Request::Put(put), credentials)?;
        let source = progress.track(EndsOnError { file, transfer }.take(size - offset), &transfer.counted, *offset);
        let mut sent = if signature.is_some() || *offset > 0 { Sent::Shortcut } else { Sent::Whole };
        if let Some((pool, id)) = &ranges {
            let mut ranges = RangeWriter::new(requests, transfer, pool, id);
            let written = payload::encode(source, signature.as_ref(), None, &mut ranges);
            if !ranges.finish(written)? {
                sent = Sent::UntilRangeWasRefused;
            }
        } else {
            let compressor = capabilities.compression.then_some(&mut requests.compressor);
            payload::encode(source, signature.as_ref(), compressor, &mut requests.packets.body())?;
        }
        requests.packets.finish()?;
        Ok(Some(sent))
    }

    pub fn receive(
        &self,
        sent: Sent,
        reply: &mut Reply<'_>,
        capabilities: Capabilities,
        pool: &Pool,
    ) -> io::Result<()> {
        let rejects_body =
            matches!(reply.status, Status::BAD_REQUEST | Status::NOT_FOUND | Status::CONFLICT | Status::UNPROCESSABLE);
        match reply.refusal()? {
            None if capabilities.is_foreign() => self.awaits_verify.store(true, Ordering::Relaxed),
            None => self.transfer.finish(Outcome::Transferred),
            // Nothing else was wrong with the put, so the next round resumes it without ranges.
            Some(_) if rejects_body && sent == Sent::UntilRangeWasRefused => {
                pool.refuses_ranges.store(true, Ordering::Relaxed);
            }
            // The base or the partial upload is missing, or is not what we took it for.
            Some(_) if rejects_body && sent == Sent::Shortcut => self.transfer.retry_in_full(),
            Some(refusal) => self.transfer.handle_refusal(refusal),
        }
        Ok(())
    }
}

/// Turns a failure of the local disk into an early end of the body, which the server refuses. That fails one object, and
/// leaves the connection usable for the others.
struct EndsOnError<'a> {
    file: File,
    transfer: &'a Transfer,
}

impl Read for EndsOnError<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read(buffer).or_else(|error| {
            self.transfer.fail(format!("cannot read it: {error}"));
            Ok(0)
        })
    }
}
