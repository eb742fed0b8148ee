//! A socket that sends parts of files inside the kernel, which hyper has no way to ask for.
//!
//! A body hands hyper a stand-in of the right length: a slice of one block of memory that is never read.
//! hyper passes slices on without copying them, so the socket knows a stand-in by its address, and sends
//! the next piece of file in its place.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, IoSlice};
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use axum::body::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::store::explain_short_read;
use crate::sys;

pub const MAX_PIECE: u64 = 2 << 20;

static STAND_IN: LazyLock<&[u8]> = LazyLock::new(|| vec![0; MAX_PIECE as usize].leak());

struct Piece {
    file: Arc<File>,
    offset: u64,
    left: usize,
}

/// The pieces that one connection's stand-ins are for, in order. It must not be used under TLS.
#[derive(Clone, Default)]
pub struct Pieces(Arc<Mutex<VecDeque<Piece>>>);

impl Pieces {
    pub fn stand_in(&self, file: Arc<File>, offset: u64, length: usize) -> Bytes {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push_back(Piece { file, offset, left: length });
        Bytes::from_static(&STAND_IN[..length])
    }

    fn send(&self, stream: &TcpStream) -> io::Result<usize> {
        let mut pieces = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let piece = pieces.front_mut().ok_or_else(|| io::Error::other("a stand-in has no piece"))?;
        let direct =
            stream.try_io(Interest::WRITABLE, || sys::send_file(stream, &piece.file, Some(piece.offset), piece.left));
        let sent = match direct {
            Ok(sent @ 1..) => sent,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(error),
            // If a failure is more than a refusal, the plain way meets it too, and reports it.
            _ => {
                let mut bytes = vec![0; piece.left.min(64 << 10)];
                piece.file.read_exact_at(&mut bytes, piece.offset).map_err(explain_short_read)?;
                stream.try_write(&bytes)?
            }
        };
        piece.offset += sent as u64;
        piece.left -= sent;
        pieces.pop_front_if(|piece| piece.left == 0);
        Ok(sent)
    }
}

pub struct Socket {
    pub stream: TcpStream,
    pub pieces: Pieces,
}

impl AsyncWrite for Socket {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let is_stand_in = |slice: &IoSlice<'_>| STAND_IN.as_ptr_range().contains(&slice.as_ptr());
        let plain = &slices[..slices.iter().position(is_stand_in).unwrap_or(slices.len())];
        if plain.len() == slices.len() || plain.iter().any(|slice| !slice.is_empty()) {
            return Pin::new(&mut self.stream).poll_write_vectored(context, plain);
        }
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            match self.pieces.send(&self.stream) {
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
