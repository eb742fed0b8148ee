//! An object as the body of a response.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::http::Method;
use futures_util::{StreamExt, stream};
use tokio::task::spawn_blocking;

use super::log::log;
use super::request::Authorized;
use super::sendfile::{MAX_RANGE, SendfileQueue};
use crate::object::Oid;
use crate::store::{Content, Reader, explain_short_read};
use crate::sys;

const CHUNK: u64 = 256 << 10;

/// `prefix`, then a range of the object, whose reader is at its start. It holds no thread while the
/// client is slow. An error drops the connection, so the client gets fewer bytes than it was promised.
pub fn body(request: Authorized, prefix: String, oid: Oid, content: Content, range: Range<u64>) -> Body {
    if request.head.method == Method::HEAD {
        return Body::empty();
    }
    let source = match (content.reader, request.head.extensions.get::<SendfileQueue>()) {
        (Reader::File(file), Some(queue)) => Source::Sendfile(Arc::new(file), queue.clone()),
        (reader, _) => Source::Copied(reader),
    };
    let (size, session) = (content.size, Arc::new(request.session));
    let chunks = stream::try_unfold((source, range, request.permit), move |(source, range, permit)| {
        let session = session.clone();
        async move {
            if range.is_empty() {
                return Ok(None);
            }
            let (source, chunk) =
                source.next(&range).await.inspect_err(|error| log(format!("a download failed: {error}")))?;
            let rest = range.start + chunk.len() as u64..range.end;
            if rest.start == size {
                spawn_blocking(move || session.note_download(oid)).await?;
            }
            io::Result::Ok(Some((chunk, (source, rest, permit))))
        }
    });
    Body::from_stream(stream::iter([Ok(Bytes::from(prefix))]).chain(chunks))
}

enum Source {
    Sendfile(Arc<File>, SendfileQueue),
    Copied(Reader),
}

impl Source {
    async fn next(self, range: &Range<u64>) -> io::Result<(Self, Bytes)> {
        let left = range.end - range.start;
        match self {
            Self::Sendfile(file, queue) => {
                let length = left.min(MAX_RANGE);
                // Waiting for the disk in the socket would hold other connections up, so that is done here.
                if !sys::is_cached(&file, range.start + length - 1) {
                    let (file, range) = (file.clone(), range.start..range.start + length);
                    spawn_blocking(move || read_into_cache(&file, range)).await??;
                }
                let placeholder = queue.placeholder(file.clone(), range.start, length as usize);
                Ok((Self::Sendfile(file, queue), placeholder))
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

fn read_into_cache(file: &File, range: Range<u64>) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK as usize];
    range.clone().step_by(CHUNK as usize).try_for_each(|offset| {
        file.read_exact_at(&mut buffer[..CHUNK.min(range.end - offset) as usize], offset).map_err(explain_short_read)
    })
}
