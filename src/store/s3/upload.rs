//! Sending an object in bounded memory. It has no name in the bucket until `finish`.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::mem;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{MultipartId, ObjectStoreExt};
use reqwest::header;
use tokio::task::{JoinHandle, spawn_blocking};

use super::bucket::{Bucket, RUNTIME};
use super::part;
use crate::store::error::{Error, Result};
use crate::sys;

/// The most parts that S3 allows in one upload.
const MAX_PARTS: u64 = 10_000;

/// Parts of this size are held in memory. The larger parts of an object beyond 78 GiB go through a file.
const PART_SIZE: u64 = 8 << 20;
const CONCURRENT_PARTS: usize = 2;

/// An upload in progress. Dropping it before `finish` aborts it.
#[must_use]
pub struct Upload<'a> {
    bucket: &'a Arc<Bucket>,
    key: Path,
    part_size: u64,
    id: Option<MultipartId>,
    /// The part that is being buffered, and its length.
    memory: Vec<u8>,
    spool: Option<Arc<File>>,
    buffered: u64,
    in_flight: VecDeque<JoinHandle<object_store::Result<PartId>>>,
    parts: Vec<PartId>,
}

impl<'a> Upload<'a> {
    pub fn new(bucket: &'a Arc<Bucket>, key: Path, size: u64) -> Self {
        let part_size = PART_SIZE.max(size.div_ceil(MAX_PARTS));
        let memory = Vec::with_capacity(size.min(PART_SIZE) as usize);
        Self {
            bucket,
            key,
            part_size,
            id: None,
            memory,
            spool: None,
            buffered: 0,
            in_flight: VecDeque::new(),
            parts: Vec::new(),
        }
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            if self.buffered == self.part_size {
                self.send_part()?;
            }
            let (now, later) = bytes.split_at(bytes.len().min((self.part_size - self.buffered) as usize));
            if self.part_size == PART_SIZE {
                self.memory.extend_from_slice(now);
            } else {
                self.spool(now).map_err(|error| Error::io("keep a part of the upload in TMPDIR", &error))?;
            }
            self.buffered += now.len() as u64;
            bytes = later;
        }
        Ok(())
    }

    fn spool(&mut self, bytes: &[u8]) -> io::Result<()> {
        let file = match self.spool.take() {
            Some(file) => file,
            None => Arc::new(sys::large_temporary_file()?),
        };
        self.spool.insert(file).write_all(bytes)
    }

    pub fn finish(mut self) -> Result<()> {
        let client = &self.bucket.client;
        if self.id.is_none() && self.spool.is_none() {
            return self.bucket.run(client.put(&self.key, mem::take(&mut self.memory).into())).map(drop);
        }
        let id = self.send_part()?;
        self.wait_until_at_most(0)?;
        self.bucket.run(client.complete_multipart(&self.key, &id, mem::take(&mut self.parts)))?;
        self.id = None;
        Ok(())
    }

    fn send_part(&mut self) -> Result<MultipartId> {
        let id = match self.id.clone() {
            Some(id) => id,
            None => self.id.insert(self.bucket.run(self.bucket.client.create_multipart(&self.key))?).clone(),
        };
        self.wait_until_at_most(CONCURRENT_PARTS - 1)?;
        let part = Part {
            bucket: self.bucket.clone(),
            key: self.key.clone(),
            id: id.clone(),
            index: self.parts.len() + self.in_flight.len(),
        };
        let length = mem::take(&mut self.buffered);
        self.in_flight.push_back(match self.spool.take() {
            Some(file) => RUNTIME.spawn(part.send_file(file, length)),
            None => RUNTIME.spawn(part.send(mem::replace(&mut self.memory, Vec::with_capacity(PART_SIZE as usize)))),
        });
        Ok(id)
    }

    fn wait_until_at_most(&mut self, count: usize) -> Result<()> {
        while self.in_flight.len() > count
            && let Some(oldest) = self.in_flight.pop_front()
        {
            self.parts.push(self.bucket.run(async { oldest.await? })?);
        }
        Ok(())
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        let Some(id) = &self.id else { return };
        let abort = async {
            // A part that arrived after the abort would stay.
            futures_util::future::join_all(&mut self.in_flight).await;
            self.bucket.client.abort_multipart(&self.key, id).await
        };
        let _ = RUNTIME.block_on(async { tokio::time::timeout(self.bucket.timeout, abort).await });
        self.in_flight.iter().for_each(JoinHandle::abort);
    }
}

struct Part {
    bucket: Arc<Bucket>,
    key: Path,
    id: MultipartId,
    index: usize,
}

impl Part {
    async fn send(self, bytes: Vec<u8>) -> object_store::Result<PartId> {
        self.bucket.client.put_part(&self.key, &self.id, self.index, bytes.into()).await
    }

    /// object_store takes a part only as memory, so it signs the request and we stream the file.
    async fn send_file(self, file: Arc<File>, length: u64) -> object_store::Result<PartId> {
        let checksum = match self.bucket.settings.checksum() {
            Some(algorithm) => {
                let file = file.clone();
                let read = spawn_blocking(move || (&*file).rewind().and_then(|()| part::checksum(algorithm, &*file)));
                Some((algorithm, read.await?.map_err(part::failed)?))
            }
            None => None,
        };
        let headers =
            Vec::from_iter(checksum.iter().map(|(name, sum)| (format!("x-amz-checksum-{name}"), sum.clone())));
        let limit = self.bucket.timeout * length.div_ceil(PART_SIZE) as u32;
        let mut tries = 0;
        loop {
            let request = part::request(&self.bucket, &self.key, &self.id, self.index as u64 + 1, headers.clone());
            tries += 1;
            match put_file(request.await?.timeout(limit), file.clone(), length).await {
                Ok(tag) => return Ok(part::id(&tag, checksum.as_ref().map(|(name, sum)| (*name, sum.as_str())))),
                Err(source) if tries == 3 => return Err(part::failed(source)),
                Err(_) => tokio::time::sleep(Duration::from_secs(1)).await,
            }
        }
    }
}

/// Returns the ETag.
async fn put_file(
    request: reqwest::RequestBuilder,
    file: Arc<File>,
    length: u64,
) -> std::result::Result<String, Box<dyn std::error::Error + Send + Sync>> {
    const CHUNK: u64 = 256 << 10;
    let chunks = (0..length.div_ceil(CHUNK)).map(move |index| {
        let mut chunk = vec![0; CHUNK.min(length - index * CHUNK) as usize];
        file.read_exact_at(&mut chunk, index * CHUNK).map(|()| chunk)
    });
    let request = request.header(header::CONTENT_LENGTH, length);
    let response = request.body(reqwest::Body::wrap_stream(stream::iter(chunks))).send().await;
    let response = response.and_then(reqwest::Response::error_for_status).map_err(reqwest::Error::without_url)?;
    Ok(response.headers().get(header::ETAG).ok_or("a part got no ETag")?.to_str()?.to_owned())
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;
    use crate::config::Storage;

    /// An object that needs such parts would not fit a test, so this one is shorter than it says.
    #[test]
    fn parts_too_large_for_memory_go_through_a_file() {
        let credentials = std::env::var_os("TEST_S3_CREDENTIALS").expect("contrib/test sets TEST_S3_CREDENTIALS");
        let bucket =
            Bucket::connect("lfs", &Storage { credentials_file: Some(credentials.into()), ..Storage::default() })
                .unwrap();
        let key = Path::from(crate::text::random_hex::<8>());
        let mut bytes = vec![0; 25 << 20];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        let mut upload = Upload::new(&bucket, key.clone(), 90 << 30);
        upload.write(&bytes).unwrap();
        assert!(upload.memory.is_empty() && upload.in_flight.len() == 2 && upload.part_size * MAX_PARTS >= 90 << 30);
        upload.finish().unwrap();
        let mut stored = Vec::new();
        bucket.open(&key, None).unwrap().unwrap().reader.read_to_end(&mut stored).unwrap();
        assert!(stored == bytes);
    }

    #[test]
    fn such_a_part_has_the_customers_key_and_its_checksum() {
        const SHA256_OF_ABC: &str = "ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=";
        let (bucket, requests) = part::tests::recorded_bucket();
        let mut upload = Upload::new(&bucket, "key".into(), 90 << 30);
        upload.write(b"abc").unwrap();
        upload.finish().unwrap();
        let [_, part, completion] = &requests.try_iter().collect::<Vec<_>>()[..] else { panic!("not 3") };
        assert!(part.contains(part::tests::KEY_HASH_HEADER) && part.ends_with("abc"), "{part}");
        assert!(part.contains(&format!("x-amz-checksum-sha256: {SHA256_OF_ABC}")), "{part}");
        assert!(completion.contains(&format!("<ChecksumSHA256>{SHA256_OF_ABC}<")), "{completion}");
    }
}
