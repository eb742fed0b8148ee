//! The body of a request, as a blocking reader.

use std::io::{self, Read};
use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes};
use futures_util::StreamExt;
use tokio::runtime::Handle;
use tokio::time::timeout;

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
