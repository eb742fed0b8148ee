//! `sendfile` under hyper, which has no way to ask for it.
//!
//! For each range of a file that it wants sent, a response's body adds the range to the connection's queue and hands
//! hyper a *placeholder* of the same length: a slice of one static block of memory that is never read. When hyper writes
//! to the socket, the socket recognizes a placeholder by its address and sends the first range of the queue instead.
//!
//! This rests on three invariants:
//!
//! - hyper passes slices on without copying them, which `writev(true)` ensures. A copy would be sent as zeros.
//! - hyper writes a connection's bodies in order, so placeholders reach the socket in the order of the queue.
//! - Nothing lies between hyper and the socket that reads the bytes. So a connection with TLS gets no queue.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, IoSlice};
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};

use axum::body::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::store::explain_short_read;
use crate::sys;

pub const MAX_RANGE: u64 = 2 << 20;

static PLACEHOLDER: LazyLock<&[u8]> = LazyLock::new(|| vec![0; MAX_RANGE as usize].leak());

struct FileRange {
    file: Arc<File>,
    offset: u64,
    left: usize,
}

/// The ranges that one connection's placeholders stand for, in order.
#[derive(Clone, Default)]
pub struct SendfileQueue(Arc<Mutex<VecDeque<FileRange>>>);

impl SendfileQueue {
    pub fn placeholder(&self, file: Arc<File>, offset: u64, length: usize) -> Bytes {
        self.0.lock().push_back(FileRange { file, offset, left: length });
        Bytes::from_static(&PLACEHOLDER[..length])
    }

    fn send(&self, stream: &TcpStream) -> io::Result<usize> {
        let mut queue = self.0.lock();
        let range = queue.front_mut().ok_or_else(|| io::Error::other("a placeholder has no range"))?;
        let direct =
            stream.try_io(Interest::WRITABLE, || sys::send_file(stream, &range.file, Some(range.offset), range.left));
        let sent = match direct {
            Ok(sent @ 1..) => sent,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(error),
            // If a failure is more than a refusal, the plain way meets it too, and reports it.
            _ => {
                let mut bytes = vec![0; range.left.min(64 << 10)];
                range.file.read_exact_at(&mut bytes, range.offset).map_err(explain_short_read)?;
                stream.try_write(&bytes)?
            }
        };
        range.offset += sent as u64;
        range.left -= sent;
        queue.pop_front_if(|range| range.left == 0);
        Ok(sent)
    }
}

/// A connection that can send a file in place of a body.
pub struct Socket {
    pub stream: TcpStream,
    pub queue: SendfileQueue,
}

impl AsyncWrite for Socket {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let is_placeholder = |slice: &IoSlice<'_>| PLACEHOLDER.as_ptr_range().contains(&slice.as_ptr());
        let plain = &slices[..slices.iter().position(is_placeholder).unwrap_or(slices.len())];
        if plain.len() == slices.len() || plain.iter().any(|slice| !slice.is_empty()) {
            return Pin::new(&mut self.stream).poll_write_vectored(context, plain);
        }
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            match self.queue.send(&self.stream) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }

    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}
