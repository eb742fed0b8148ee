//! Bodies, between the runtime's streams and the service's readers.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes};
use axum::http::Method;
use futures_util::{StreamExt, stream};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::call::Call;
use super::log;
use super::socket::{MAX_PIECE, Pieces};
use crate::store::{Reader, explain_short_read};
use crate::sys;

const CHUNK: u64 = 256 << 10;

/// How long the rest of a refused body is still read.
const LINGER: Duration = Duration::from_secs(5);

/// A request's body for a blocking thread. Only a pause ends it, so a slow upload that moves goes on.
pub struct Incoming {
    /// `None` once it has ended or failed.
    stream: Option<BodyDataStream>,
    chunk: Bytes,
    idle: Duration,
}

impl Incoming {
    pub fn new(body: Body, idle: Duration) -> Self {
        Self { stream: Some(body.into_data_stream()), chunk: Bytes::new(), idle }
    }
}

impl Read for Incoming {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(mut stream) = self.stream.take() else { return Ok(0) };
            // The connection can use its buffer again only when no part of it is held here.
            self.chunk = Bytes::new();
            let stalled = |_| io::Error::other(format!("the client sent nothing for {} seconds", self.idle.as_secs()));
            if let Some(chunk) = Handle::current().block_on(timeout(self.idle, stream.next())).map_err(stalled)? {
                self.chunk = chunk.map_err(io::Error::other)?;
                self.stream = Some(stream);
            }
        }
        let count = self.chunk.len().min(buffer.len());
        buffer[..count].copy_from_slice(&self.chunk.split_to(count));
        Ok(count)
    }
}

impl Drop for Incoming {
    /// Closing on a client that is still sending resets the connection, and it would never see the error.
    fn drop(&mut self) {
        if let Some(mut stream) = self.stream.take() {
            tokio::spawn(timeout(LINGER, async move { while let Some(Ok(_)) = stream.next().await {} }));
        }
    }
}

/// `prefix`, then a range of the object, whose reader is at its start. It holds no thread while the
/// client is slow. An error drops the connection, so the client gets fewer bytes than it was promised.
pub fn outgoing(call: Call, prefix: String, reader: Reader, range: Range<u64>) -> Body {
    if call.head.method == Method::HEAD {
        return Body::empty();
    }
    let source = match (reader, call.head.extensions.get::<Pieces>()) {
        (Reader::File(file), Some(pieces)) => Source::Pieces(Arc::new(file), pieces.clone()),
        (reader, _) => Source::Copied(reader),
    };
    let chunks = stream::try_unfold((source, range, call.permit), |(source, range, permit)| async move {
        if range.is_empty() {
            return Ok(None);
        }
        let (source, chunk) =
            source.next(&range).await.inspect_err(|error| log(format!("a download failed: {error}")))?;
        let rest = range.start + chunk.len() as u64..range.end;
        io::Result::Ok(Some((chunk, (source, rest, permit))))
    });
    Body::from_stream(stream::iter([Ok(Bytes::from(prefix))]).chain(chunks))
}

enum Source {
    Pieces(Arc<File>, Pieces),
    Copied(Reader),
}

impl Source {
    async fn next(self, range: &Range<u64>) -> io::Result<(Self, Bytes)> {
        let left = range.end - range.start;
        match self {
            Self::Pieces(file, pieces) => {
                let length = left.min(MAX_PIECE);
                // Waiting for the disk in the socket would hold other connections up, so that is done here.
                if !sys::is_cached(&file, range.start + length - 1) {
                    let (file, range) = (file.clone(), range.start..range.start + length);
                    spawn_blocking(move || warm(&file, range)).await??;
                }
                let stand_in = pieces.stand_in(file.clone(), range.start, length as usize);
                Ok((Self::Pieces(file, pieces), stand_in))
            }
            Self::Copied(mut reader) => {
                let mut chunk = vec![0; left.min(CHUNK) as usize];
                spawn_blocking(move || reader.read_exact(&mut chunk).map(|()| (Self::Copied(reader), chunk.into())))
                    .await?
                    .map_err(explain_short_read)
            }
        }
    }
}

fn warm(file: &File, range: Range<u64>) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK as usize];
    range.clone().step_by(CHUNK as usize).try_for_each(|offset| {
        file.read_exact_at(&mut buffer[..CHUNK.min(range.end - offset) as usize], offset).map_err(explain_short_read)
    })
}
