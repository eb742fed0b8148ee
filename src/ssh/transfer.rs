//! The loop of `git-lfs-transfer`: each request gets exactly one reply, in order.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::ensure;

use super::batch::Batches;
use super::pipeline::Pipeline;
use super::reply::{Output, Reply};
use super::siblings::Siblings;
use super::{get, locks, ranges};
use crate::protocol::payload::{self, Encoding};
use crate::protocol::request::Put;
use crate::protocol::{Body, Message, PacketReader, Request, Signature};
use crate::service::{Error, Result, Session};
use crate::{sys, trace};

const CAPABILITIES: &[&str] = &[
    "version=1",
    "locking",
    payload::COMPRESSION,
    payload::DELTA,
    payload::RESUME,
    payload::GET_RANGES,
    // It needs abstract sockets.
    #[cfg(target_os = "linux")]
    payload::PUT_RANGES,
];

pub fn run(session: &Session) -> anyhow::Result<()> {
    ensure!(!session.config.decline_transfer, "this host serves LFS over HTTP only (ssh.transfer is false)");
    let (input, output) = (sys::unbuffered(io::stdin())?, sys::unbuffered(io::stdout())?);
    Ok(serve(session, input, output)?)
}

pub fn serve(session: &Session, input: impl Read, output: impl Write + AsFd + Send) -> io::Result<()> {
    let siblings = Siblings::join(&session.repo.dir, session.direction());
    let mut output = Output::new(session, output);
    CAPABILITIES.iter().try_for_each(|capability| output.packets.line(capability))?;
    output.packets.finish()?;

    let output = Mutex::new(output);
    thread::scope(|scope| {
        let pipeline = Pipeline::new(scope, &output);
        let mut connection =
            Connection { session, siblings, batches: Batches::default(), signature: None, last_ranges: None, pipeline };
        connection.run(&mut PacketReader::new(input))?;
        connection.pipeline.drain()
    })
}

/// What is left to do for a request once it has been read to its end.
enum Work<'a> {
    /// Nothing: it was carried out while its body arrived, or it was refused.
    Done(Reply),
    /// It must see the effects of all earlier requests.
    InOrder(Box<dyn FnOnce() -> Result<Reply> + 'a>),
    /// It may overlap with other such requests.
    Independent(Box<dyn FnOnce() -> Result<Reply> + Send + 'a>),
    Quit,
}

impl<'a> Work<'a> {
    fn in_order(work: impl FnOnce() -> Result<Reply> + 'a) -> Self {
        Self::InOrder(Box::new(work))
    }
}

struct Connection<'scope, 'env, W: Write> {
    session: &'env Session,
    siblings: Siblings,
    batches: Batches,
    /// The last one that the client has sent.
    signature: Option<Arc<Signature>>,
    /// The id in the last `put-range`.
    last_ranges: Option<String>,
    pipeline: Pipeline<'scope, 'env, W>,
}

impl<'env, W: Write + AsFd + Send> Connection<'_, 'env, W> {
    fn run(&mut self, input: &mut PacketReader<impl Read>) -> io::Result<()> {
        loop {
            let is_dismissed = !input.has_buffered_data() && self.siblings.wait_for_dismissal(io::stdin().as_fd());
            // git-lfs may close the connection without `quit`.
            if is_dismissed || input.at_end()? {
                return Ok(());
            }
            let work = self.read_request(input).inspect_err(|error| {
                let _ = self.pipeline.send(Error::bad_request(error).into());
            })?;
            match work {
                Work::Done(reply) => self.pipeline.send(reply)?,
                Work::InOrder(work) => self.answer_now(work)?,
                Work::Independent(work) if input.has_buffered_data() || self.pipeline.is_busy() => {
                    self.pipeline.start(|| work().unwrap_or_else(Reply::from))?;
                }
                Work::Independent(work) => self.answer_now(work)?,
                Work::Quit => return self.pipeline.send(Reply::ok()),
            }
        }
    }

    fn answer_now(&mut self, work: impl FnOnce() -> Result<Reply>) -> io::Result<()> {
        self.pipeline.drain()?;
        self.pipeline.send(work().unwrap_or_else(Reply::from))
    }

    /// Reads one request to its end, even if it is refused. An error here ends the connection.
    fn read_request(&mut self, input: &mut PacketReader<impl Read>) -> io::Result<Work<'env>> {
        let (request, mut body) = Message::read(input)?;
        self.siblings.record_request(request.as_ref().map_or("", |request| &request.command));
        let work = request.map_err(Error::from).and_then(|request| self.begin(&request, &mut body));
        body.finish()?;
        Ok(work.unwrap_or_else(|error| Work::Done(error.into())))
    }

    fn begin(&mut self, message: &Message, body: &mut Body<'_, impl Read>) -> Result<Work<'env>> {
        let session = self.session;
        if Request::may_pause(message) {
            body.allow_pause();
        }
        let request =
            Request::parse(message).inspect_err(|error| trace::line(|| format!("malformed request: {error}")))?;
        request.trace();
        Ok(match request {
            Request::Version => Work::Done(Reply::ok()),
            Request::Batch(batch) => {
                self.pipeline.drain().map_err(Error::fault)?;
                Work::Done(self.batches.answer(session, &batch, body)?)
            }
            Request::Get(get) => {
                let (signature, is_small) = (get.read_body(session, body, &mut self.signature)?, get.fits_in_memory());
                let work = Box::new(move || get.answer(session, signature));
                if is_small { Work::Independent(work) } else { Work::InOrder(work) }
            }
            Request::Put(put) => self.begin_put(put, body)?,
            Request::PutRange { id, offset, is_compressed } => {
                let bytes = Encoding { is_compressed, base: None }.decode(body).map_err(Error::fault)?;
                let is_first = self.last_ranges.replace(id.clone()).as_ref() != Some(&id);
                ranges::pass_on(session, &id, is_first, offset, bytes)?;
                Work::Done(Reply::ok())
            }
            Request::Verify(object) => Work::in_order(move || session.verify(object).map(|()| Reply::ok())),
            Request::ListChunks(oid) => Work::in_order(move || get::list_chunks(session, oid)),
            Request::Lock { path, on_ref } => Work::in_order(move || locks::lock(session, &path, on_ref.as_deref())),
            Request::Unlock { id, .. } => Work::in_order(move || locks::unlock(session, &id)),
            Request::ListLocks(filter) => Work::in_order(move || locks::list(session, &filter)),
            Request::Quit => Work::Quit,
        })
    }

    fn begin_put(&mut self, put: Put, body: &mut Body<'_, impl Read>) -> Result<Work<'env>> {
        let session = self.session;
        // A base that is missing may be one of the uploads that are under way.
        let needs_earlier_upload = put.base.is_some_and(|base| session.size(base, None).is_err());
        if !put.fits_in_memory() || needs_earlier_upload {
            self.pipeline.drain().map_err(Error::fault)?;
        }
        let mut decoded = put.decode(session, body)?;
        if !put.fits_in_memory() {
            return put.store(session, &mut decoded).map(Work::Done);
        }
        let mut bytes = put.read_ahead(decoded);
        Ok(Work::Independent(Box::new(move || put.store(session, &mut bytes))))
    }
}
