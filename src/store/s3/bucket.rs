//! A bucket behind blocking calls, with bounded waits and errors that are safe to show.

use std::io::{self, Read};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{BackoffConfig, ClientOptions, GetOptions, GetRange, ObjectStore, ObjectStoreExt, RetryConfig};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::settings::Settings;
use crate::config::Storage;
use crate::store::entry::{Content, Reader};
use crate::store::error::{Error, Result};

const CONCURRENT_REQUESTS: usize = 16;

/// Starts at the first request to S3, so the disk store never pays for it.
pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .expect("two threads can be started")
});

/// Whether an ETag keeps its quotes. Amazon takes an ETag in `If-Match` as it gave it. Ceph 16 takes it only without
/// its quotes.
#[derive(Clone, Copy)]
pub enum Quoting {
    Kept,
    Removed,
}

/// A client for one bucket.
pub struct Bucket {
    pub client: AmazonS3,
    pub timeout: Duration,
    /// Known once the store has shown that it enforces conditions.
    pub quoting: OnceLock<Quoting>,
    pub name: String,
    pub settings: Settings,
}

impl Bucket {
    /// The HTTP server opens a store for each request, so the connections are kept until the settings change.
    pub fn connect(name: &str, storage: &Storage) -> Result<Arc<Self>> {
        static LAST: Mutex<Option<Arc<Bucket>>> = Mutex::new(None);
        let settings = Settings::load(storage)?;
        let mut last = LAST.lock();
        if let Some(bucket) = last.as_ref().filter(|last| last.name == name && last.settings == settings) {
            return Ok(bucket.clone());
        }
        // A download may take any time, as long as it moves.
        let options = ClientOptions::new().with_timeout_disabled().with_read_timeout(storage.timeout);
        // The time limits the retries, not their number: a few quick ones would not outlast a burst of throttling.
        let backoff = BackoffConfig { max_backoff: Duration::from_secs(1), ..BackoffConfig::default() };
        let retry = RetryConfig { backoff, max_retries: usize::MAX, retry_timeout: storage.timeout / 3 };
        let builder = settings.apply(AmazonS3Builder::new().with_client_options(options).with_retry(retry));
        let unusable = |error| Error::Fault(settings.redact(format!("the server's S3 settings are wrong: {error}")));
        let client = builder.with_bucket_name(name).build().map_err(unusable)?;
        let bucket =
            Self { client, timeout: storage.timeout, quoting: OnceLock::new(), name: name.to_owned(), settings };
        Ok(last.insert(Arc::new(bucket)).clone())
    }

    /// S3's own message may repeat the request with its credentials, so only its code is passed on.
    pub fn error(&self, error: &(dyn std::error::Error + 'static)) -> Error {
        let text = error.to_string();
        let between = |start, end| Some(text.split_once(start)?.1.split_once(end)?.0);
        let (status, code) = (between("status code: ", ":"), between("<Code>", "</Code>"));
        let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        let cause = match (status, code) {
            (None, None) => root.to_string(),
            _ => [status, code].into_iter().flatten().collect::<Vec<_>>().join(", "),
        };
        let cause = self.settings.redact(cause);
        classify(status.and_then(|status| status.get(..3)?.parse().ok()), code.unwrap_or_default(), &cause)
    }

    /// Waits for one request.
    pub fn run<T>(&self, request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
        RUNTIME.block_on(request).map_err(|error| self.error(&error))
    }

    /// One request for each item, several at once. The first failure ends them all.
    pub fn run_each<I, T>(&self, items: &[I], request: impl AsyncFn(&I) -> object_store::Result<T>) -> Result<Vec<T>> {
        self.run(stream::iter(items).map(|item| request(item)).buffered(CONCURRENT_REQUESTS).try_collect())
    }

    pub fn delete_all(&self, keys: Vec<Path>) -> Result<()> {
        self.run(self.client.delete_stream(stream::iter(keys).map(Ok).boxed()).try_for_each(async |_| Ok(())))
    }

    /// A small file and its ETag.
    pub async fn fetch(&self, key: &Path) -> object_store::Result<Option<(Bytes, Option<String>)>> {
        let Some(found) = if_exists(self.client.get(key).await)? else { return Ok(None) };
        let tag = found.meta.e_tag.clone();
        Ok(Some((found.bytes().await?, tag)))
    }

    pub fn open(self: &Arc<Self>, key: &Path, range: Option<GetRange>) -> Result<Option<Content>> {
        let options = GetOptions { range, ..GetOptions::default() };
        let found = self.run(async { if_exists(self.client.get_opts(key, options).await) })?;
        Ok(found.map(|found| {
            let size = found.meta.size;
            let download = Download { bucket: self.clone(), stream: found.into_stream(), chunk: Bytes::new() };
            Content { size, reader: Reader::Stream(Box::new(download)) }
        }))
    }
}

/// What a failure means for the client. `status` is `None` if there was no answer, or an error inside a 200.
fn classify(status: Option<u16>, code: &str, cause: &str) -> Error {
    // Ceph says QuotaExceeded, and MinIO XMinioAdminBucketQuotaExceeded or XMinioStorageFull.
    if code.ends_with("QuotaExceeded") || code.ends_with("StorageFull") || status == Some(507) {
        return Error::Full(format!("the S3 store is full ({cause}); ask the administrator to make room"));
    }
    let refusal = |fix: &str| Error::Fault(format!("the S3 store refuses the server ({cause}); {fix}"));
    match (status, code) {
        (Some(408 | 429 | 500 | 502..=504), _)
        | (_, "RequestTimeout" | "SlowDown" | "InternalError" | "OperationAborted" | "IncompleteBody") => {
            Error::Busy(format!("the S3 store is busy ({cause}); try again later"))
        }
        (_, "RequestTimeTooSkewed") => refusal("check the server's clock"),
        (Some(401 | 403), _) | (_, "ExpiredToken" | "InvalidToken") => {
            refusal("check its credentials, and that their policy has s3:ListBucket")
        }
        (Some(400..=499), _) => refusal("check storage.url, AWS_ENDPOINT and AWS_REGION"),
        _ => Error::Unavailable(format!("the S3 store is not available ({cause}); try again later")),
    }
}

/// A missing bucket is 404 too, but must never pass for a missing object.
pub fn if_exists<T>(result: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match result {
        Err(error @ object_store::Error::NotFound { .. }) if !error.to_string().contains("<Code>NoSuchBucket") => {
            Ok(None)
        }
        result => result.map(Some),
    }
}

/// The body of a GET as a blocking reader.
struct Download {
    bucket: Arc<Bucket>,
    stream: BoxStream<'static, object_store::Result<Bytes>>,
    chunk: Bytes,
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            match self.bucket.run(self.stream.try_next()).map_err(io::Error::other)? {
                Some(chunk) => self.chunk = chunk,
                None => return Ok(0),
            }
        }
        (&mut self.chunk).reader().read(buffer)
    }
}
