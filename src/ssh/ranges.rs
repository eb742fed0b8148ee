//! The body of one put, arriving in ranges through several sessions.
//!
//! Each session is a process of its own. The one with the put listens on an abstract socket. One that gets `put-range`
//! connects, says where its range starts, and passes the bytes on as the put asks for them. So the put still sees one
//! stream, and nothing about checks, quotas or resume differs. A range that is early waits in ssh's window, not on the disk.

use std::cell::Cell;
use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::rc::Rc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use sha2::{Digest, Sha256};

use crate::protocol::payload::Encoding;
use crate::protocol::{Body, Status};
use crate::service::{Error, Result, Session};
use crate::sys;
use crate::text::{hex, quoted};

/// A range may overtake its put, which waits for the requests before it.
const TIME_FOR_PUT: Duration = Duration::from_secs(10);

/// Each holds a file descriptor.
const MAX_EARLY_RANGES: usize = 256;

/// Only the same user can reach a put, and only in the same repository.
fn socket_name(session: &Session, id: &str) -> String {
    let identity = format!("{} {:?} {id:?} ", sys::uid(), session.user());
    let digest = Sha256::new().chain_update(identity).chain_update(session.repo.dir.as_os_str().as_bytes()).finalize();
    format!("git-lfs-host/ranges/{}", hex(&digest))
}

/// Hands the bytes of a range to the put with this id. Only a session's first range for a put waits for it: later, a put
/// that is not there has ended.
pub fn pass_on(session: &Session, id: &str, is_first: bool, offset: u64, bytes: impl Read) -> Result<()> {
    session.check_writer().map_err(|error| session.refusal("upload", error))?;
    let no_put = || Error::new(Status::CONFLICT, format!("no put is waiting for the ranges {}", quoted(id)));
    let (name, start) = (socket_name(session, id), Instant::now());
    let mut put = loop {
        match sys::connect_abstract(&name) {
            Ok(put) if sys::peer_of_same_account(&put).is_some() => break put,
            _ if is_first && start.elapsed() < TIME_FOR_PUT => sleep(start.elapsed() / 8 + Duration::from_millis(1)),
            _ => return Err(no_put()),
        }
    };
    sys::grow_pipe(io::stdin());
    let mut bytes = BufReader::with_capacity(256 << 10, bytes);
    match put.write_all(&offset.to_be_bytes()).and_then(|()| io::copy(&mut bytes, &mut put)) {
        Ok(_) => Ok(()),
        Err(error) if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => {
            Err(no_put())
        }
        Err(error) => Err(Error::bad_request(format!("the range broke off: {error}"))),
    }
}

/// How far the put's own request has come.
#[derive(Clone, Copy, PartialEq)]
enum Request {
    NotPaused,
    Paused,
    /// The client has ended it or the connection, so no more ranges will come.
    EndedAfterPause,
}

/// A reader of a put's own body, and then of its ranges in order.
pub struct Gathered<'a> {
    listener: UnixListener,
    /// The body or the range that is being read, and where it began if it is a range.
    current: Box<dyn Read + 'a>,
    range_start: Option<u64>,
    position: u64,
    /// By their offsets.
    early: HashMap<u64, UnixStream>,
    request: Rc<Cell<Request>>,
}

impl<'a> Gathered<'a> {
    pub fn new(session: &Session, id: &str, body: &'a mut Body<'_, impl Read>, is_compressed: bool) -> Result<Self> {
        let listener = sys::listen_abstract(&socket_name(session, id)).map_err(|error| {
            Error::new(Status::CONFLICT, format!("cannot wait for the ranges {}: {error}", quoted(id)))
        })?;
        let request = Rc::new(Cell::new(Request::NotPaused));
        let own = OwnBody { body, request: request.clone() };
        let current = Encoding { is_compressed, base: None }.decode(own).map_err(Error::fault)?;
        Ok(Self { listener, current, range_start: None, position: 0, early: HashMap::new(), request })
    }

    fn wait_for_next_range(&mut self) -> io::Result<UnixStream> {
        loop {
            while let Ok((mut range, _)) = self.listener.accept() {
                let mut offset = [0; 8];
                if sys::peer_of_same_account(&range).is_some() && range.read_exact(&mut offset).is_ok() {
                    self.early.insert(u64::from_be_bytes(offset), range);
                }
                if self.early.len() > MAX_EARLY_RANGES {
                    return Err(io::Error::other(format!("more than {MAX_EARLY_RANGES} ranges have come early")));
                }
            }
            if let Some(next) = self.early.remove(&self.position) {
                return Ok(next);
            }
            if self.request.get() == Request::EndedAfterPause {
                return Err(io::Error::other(format!("the range at {} has not come", self.position)));
            }
            let input = io::stdin();
            let mut sources = [PollFd::new(&input, PollFlags::IN), PollFd::new(&self.listener, PollFlags::IN)];
            rustix::io::retry_on_intr(|| poll(&mut sources, None))?;
            if !sources[0].revents().is_empty() {
                self.request.set(Request::EndedAfterPause);
            }
        }
    }
}

impl Read for Gathered<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.current.read(buffer)?;
            self.position += count as u64;
            // An empty range is the last.
            let is_last = self.range_start == Some(self.position) || self.request.get() == Request::NotPaused;
            if count > 0 || buffer.is_empty() || is_last {
                return Ok(count);
            }
            let range = self.wait_for_next_range()?;
            (self.current, self.range_start) = (Box::new(range), Some(self.position));
        }
    }
}

/// Notes how the body ends, which the decompressor around it would hide.
struct OwnBody<'a, 'b, R> {
    body: &'a mut Body<'b, R>,
    request: Rc<Cell<Request>>,
}

impl<R: Read> Read for OwnBody<'_, '_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.body.read(buffer)?;
        if self.body.is_paused() {
            self.request.set(if self.body.has_buffered_data() { Request::EndedAfterPause } else { Request::Paused });
        }
        Ok(count)
    }
}
