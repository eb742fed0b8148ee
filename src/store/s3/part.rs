//! The requests for one part that object_store cannot send for us. It signs them, and we add what its own would have.

use std::io::{self, Read};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use md5::Md5;
use object_store::aws::Checksum;
use object_store::multipart::PartId;
use object_store::path::Path;
use object_store::signer::{SignedUrlOptions, Signer};
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::{Method, RequestBuilder};
use sha2::{Digest, Sha256};

use super::bucket::Bucket;

pub fn failed(source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> object_store::Error {
    object_store::Error::Generic { store: "S3", source: source.into() }
}

/// A signed `PUT` for a part, which counts from 1.
pub async fn request(
    bucket: &Bucket,
    key: &Path,
    id: &str,
    number: u64,
    mut headers: Vec<(String, String)>,
) -> object_store::Result<RequestBuilder> {
    headers.extend(customer_key_headers(bucket, "x-amz"));
    let mut options =
        SignedUrlOptions::new().with_query([("partNumber", number.to_string()), ("uploadId", id.to_owned())]);
    let mut map = HeaderMap::new();
    for (name, value) in headers {
        let (name, value) =
            (HeaderName::try_from(name).map_err(failed)?, HeaderValue::try_from(value).map_err(failed)?);
        options = options.with_signed_header(name.clone(), value.clone());
        map.insert(name, value);
    }
    let url = bucket.client.signed_url_opts(Method::PUT, key, Duration::from_hours(1), &options).await?;
    Ok(reqwest::Client::builder().build().map_err(failed)?.put(url).headers(map))
}

/// With SSE-C, S3 needs the key in each request, and once more for the source of a copy.
pub fn customer_key_headers(bucket: &Bucket, prefix: &str) -> Vec<(String, String)> {
    let Some(key) = bucket.settings.customer_key() else { return Vec::new() };
    let hash = BASE64_STANDARD.encode(Md5::digest(BASE64_STANDARD.decode(key).unwrap_or_default()));
    let header =
        |(name, value): (&str, &str)| (format!("{prefix}-server-side-encryption-customer-{name}"), value.into());
    [("algorithm", "AES256"), ("key", key), ("key-md5", &hash)].map(header).into()
}

/// S3 completes an upload with a checksum algorithm only if it is told each part's checksum. object_store takes that in
/// this form.
pub fn id(tag: &str, checksum: Option<(Checksum, &str)>) -> PartId {
    let with_checksum = |(algorithm, sum)| {
        format!("<PartMetadata><e_tag>{tag}</e_tag><checksum_{algorithm}>{sum}</checksum_{algorithm}></PartMetadata>")
    };
    PartId { content_id: checksum.map_or(tag.to_owned(), with_checksum) }
}

/// The part's checksum, as S3 wants it in a header.
pub fn checksum(algorithm: Checksum, mut part: impl Read) -> io::Result<String> {
    let (mut sha256, mut crc) = (Sha256::new(), crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme));
    let mut block = vec![0; 256 << 10];
    while let length @ 1.. = part.read(&mut block)? {
        match algorithm {
            Checksum::SHA256 => sha256.update(&block[..length]),
            _ => crc.update(&block[..length]),
        }
    }
    Ok(match algorithm {
        Checksum::SHA256 => BASE64_STANDARD.encode(sha256.finalize()),
        _ => BASE64_STANDARD.encode(crc.finalize().to_be_bytes()),
    })
}

#[cfg(test)]
pub mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;
    use std::sync::{Arc, mpsc};

    use super::*;
    use crate::config::Storage;

    /// For a key of 32 zeros.
    pub const KEY_HASH_HEADER: &str = "-server-side-encryption-customer-key-md5: cLyPS3KoaSFGi/joRB3OUQ==";

    /// Ceph 16 has no checksums, and cannot copy with SSE-C. So this is a server that records each request and accepts it.
    pub fn recorded_bucket() -> (Arc<Bucket>, mpsc::Receiver<String>) {
        let (listener, (sender, requests)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
        let mut file = tempfile::NamedTempFile::new().unwrap();
        let (address, key) = (listener.local_addr().unwrap(), BASE64_STANDARD.encode([0; 32]));
        let settings = format!(
            "AWS_ACCESS_KEY_ID=a AWS_SECRET_ACCESS_KEY=b AWS_ENDPOINT=http://{address} AWS_ALLOW_HTTP=true \
             AWS_SERVER_SIDE_ENCRYPTION=sse-c AWS_SSE_CUSTOMER_KEY_BASE64={key} AWS_CHECKSUM_ALGORITHM=SHA256"
        );
        file.write_all(settings.replace(' ', "\n").as_bytes()).unwrap();
        std::thread::spawn(move || {
            for stream in listener.incoming() {
                let (mut stream, mut request) = (BufReader::new(stream.unwrap()), String::new());
                while stream.read_line(&mut request).unwrap() > 2 {}
                let length = request.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
                stream.by_ref().take(length.unwrap_or(0)).read_to_string(&mut request).unwrap();
                sender.send(request).unwrap();
                let body = "<R><UploadId>1</UploadId><ETag>tag</ETag><ChecksumSHA256>c3Vt</ChecksumSHA256></R>";
                write!(stream.get_ref(), "HTTP/1.1 200 OK\r\nETag: tag\r\nConnection: close\r\n\r\n{body}").unwrap();
            }
        });
        let storage = Storage { credentials_file: Some(file.path().into()), ..Storage::default() };
        (Bucket::connect("lfs", &storage).unwrap(), requests)
    }

    #[test]
    fn the_crc_is_that_of_nvme() {
        let expected = BASE64_STANDARD.encode(0xae8b_1486_0a79_9888_u64.to_be_bytes());
        assert_eq!(checksum(Checksum::CRC64NVME, &b"123456789"[..]).unwrap(), expected);
    }
}
