//! The loop of `git-lfs-transfer`: each request gets exactly one reply, in order.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::ensure;

use super::batch::Batches;
use super::get::Get;
use super::locks;
use super::objects::{self, Put};
use super::pipeline::Pipeline;
use super::reply::{Output, Reply};
use super::siblings::Siblings;
use crate::protocol::{Body, Message, PacketReader, Signature, payload};
use crate::service::{Error, Result, Session};
use crate::sys;
use crate::text::quoted;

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
        let work = request.map_err(Error::from).and_then(|request| self.begin(request, &mut body));
        body.finish()?;
        Ok(work.unwrap_or_else(|error| Work::Done(error.into())))
    }

    fn begin(&mut self, request: Message, body: &mut Body<'_, impl Read>) -> Result<Work<'env>> {
        let session = self.session;
        match request.command.as_str() {
            "quit" => Ok(Work::Quit),
            "batch" => {
                self.pipeline.drain().map_err(Error::fault)?;
                self.batches.answer(session, &request, body).map(Work::Done)
            }
            "put-object" => {
                // Even a put that is refused may pause.
                if request.argument("ranges").is_some() {
                    body.allow_pause();
                }
                self.begin_put(Put::parse(&request)?, body)
            }
            "put-range" => objects::put_range(session, &request, body, &mut self.last_ranges).map(Work::Done),
            "get-object" => {
                let get = Get::read(session, &request, body, &mut self.signature)?;
                let is_small = get.fits_in_memory();
                let work = Box::new(move || get.answer(session));
                Ok(if is_small { Work::Independent(work) } else { Work::InOrder(work) })
            }
            _ => Ok(Work::InOrder(Box::new(move || answer(session, &request)))),
        }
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

/// The requests that have no body.
fn answer(session: &Session, request: &Message) -> Result<Reply> {
    match request.command.as_str() {
        "version" if request.operand == "1" => Ok(Reply::ok()),
        "version" => Err(Error::bad_request(format!("bad version {}: this server speaks 1", quoted(&request.operand)))),
        "verify-object" => objects::verify(session, request),
        "list-chunks" => objects::list_chunks(session, request),
        "lock" => locks::lock(session, request),
        // git-lfs 3.3.0 sends the plural before each push.
        "list-lock" | "list-locks" => locks::list(session, request),
        "unlock" => locks::unlock(session, request),
        unknown => Err(Error::bad_request(format!("unknown command {}", quoted(unknown)))),
    }
}
