//! Copying keys inside the bucket, so that no byte passes through this host.

use std::ops::Range;

use object_store::ObjectStoreExt;
use object_store::aws::Checksum;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use reqwest::header::CONTENT_LENGTH;

use super::bucket::{Bucket, if_exists};
use super::part::{self, failed};
use crate::store::error::{Error, Result};
use crate::text::url_path;

/// S3 copies at most 5 GiB in one request, and may be silent while it works. Requests of this size end well within the
/// usual time limit, and 10,000 of them cover its largest object.
const PART_SIZE: u64 = 640 << 20;

/// One key that is to be copied.
pub struct PlannedCopy {
    pub source: Path,
    pub target: Path,
    pub size: u64,
}

/// Succeeds only if each copy exists afterwards, or its source was gone already.
pub fn copy_all(bucket: &Bucket, copies: &[PlannedCopy]) -> Result<()> {
    let client = &bucket.client;
    let (small, large): (Vec<&PlannedCopy>, Vec<_>) = copies.iter().partition(|copy| copy.size <= PART_SIZE);
    bucket.run_each(&small, async |copy| if_exists(client.copy(&copy.source, &copy.target).await))?;
    for copy in large {
        if bucket.run(async { if_exists(client.head(&copy.source).await) })?.is_some() {
            copy_in_parts(bucket, copy, PART_SIZE)?;
        }
    }

    // S3 can answer a copy with 200 and an error in the body, so only the copy itself proves that it was made.
    let confirmations = bucket.run_each(copies, async |copy| {
        let target = if_exists(client.head(&copy.target).await)?;
        if target.is_some_and(|target| target.size == copy.size) {
            return Ok(true);
        }
        Ok(if_exists(client.head(&copy.source).await)?.is_none())
    })?;
    if let Some(index) = confirmations.iter().position(|is_confirmed| !is_confirmed) {
        let name = copies[index].source.filename().unwrap_or_default();
        let cause = format!("the S3 store reported a copy of {name} that it did not make");
        return Err(Error::Unavailable(format!("{cause}; the original is kept, so try again")));
    }
    Ok(())
}

fn copy_in_parts(bucket: &Bucket, copy: &PlannedCopy, part_size: u64) -> Result<()> {
    let id = bucket.run(bucket.client.create_multipart(&copy.target))?;
    let range = |index: u64| index * part_size..copy.size.min((index + 1) * part_size);
    let copy_one = |index| bucket.run(copy_part(bucket, copy, &id, index + 1, range(index)));
    let parts = (0..copy.size.div_ceil(part_size)).map(copy_one).collect::<Result<Vec<PartId>>>();
    let outcome = parts.and_then(|parts| bucket.run(bucket.client.complete_multipart(&copy.target, &id, parts)));
    if outcome.is_err() {
        let _ = bucket.run(bucket.client.abort_multipart(&copy.target, &id));
    }
    outcome.map(drop)
}

/// object_store has no call for `UploadPartCopy`, so it signs the request and we send it.
async fn copy_part(
    bucket: &Bucket,
    copy: &PlannedCopy,
    id: &str,
    number: u64,
    range: Range<u64>,
) -> object_store::Result<PartId> {
    let mut headers = part::customer_key_headers(bucket, "x-amz-copy-source");
    let source = format!("{}/{}", bucket.name, url_path(copy.source.as_ref()));
    headers.push(("x-amz-copy-source".to_owned(), source));
    headers.push(("x-amz-copy-source-range".to_owned(), format!("bytes={}-{}", range.start, range.end - 1)));
    let request = part::request(bucket, &copy.target, id, number, headers).await?;
    let send = async { request.header(CONTENT_LENGTH, 0).timeout(bucket.timeout * 20).send().await?.text().await };
    let reply = send.await.map_err(|error| failed(error.without_url()))?;
    let element = |name: &str| Some(reply.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
    // An error's reply has no ETag, and `Bucket::error` finds the code in it.
    let tag = element("ETag").ok_or_else(|| failed(reply.as_str()))?.replace("&quot;", "\"").replace("&#34;", "\"");
    let with_sum = |algorithm: Checksum| Some((algorithm, element(&format!("Checksum{algorithm:?}"))?));
    Ok(part::id(&tag, bucket.settings.checksum().and_then(with_sum)))
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;
    use crate::config::Storage;

    #[test]
    fn a_copy_in_parts_has_the_bytes_of_its_source() {
        let credentials = std::env::var_os("TEST_S3_CREDENTIALS").expect("contrib/test sets TEST_S3_CREDENTIALS");
        let storage = Storage { credentials_file: Some(credentials.into()), ..Storage::default() };
        let bucket = Bucket::connect("lfs", &storage).unwrap();
        let key = || Path::parse(format!("my art+\u{e9}/{}", crate::text::random_hex::<8>())).unwrap();
        let mut bytes = vec![0; 11 << 20];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        let copy = PlannedCopy { source: key(), target: key(), size: bytes.len() as u64 };
        assert!(copy_in_parts(&bucket, &copy, 5 << 20).unwrap_err().to_string().contains("NoSuchKey"));

        bucket.run(bucket.client.put(&copy.source, bytes.clone().into())).unwrap();
        copy_in_parts(&bucket, &copy, 5 << 20).unwrap();
        let mut copied = Vec::new();
        bucket.open(&copy.target, None).unwrap().unwrap().reader.read_to_end(&mut copied).unwrap();
        assert!(copied == bytes);
    }

    #[test]
    fn a_copy_in_parts_has_the_customers_key_and_keeps_the_checksums() {
        let (bucket, requests) = part::tests::recorded_bucket();
        copy_in_parts(&bucket, &PlannedCopy { source: "a".into(), target: "b".into(), size: 2 }, 1).unwrap();
        let [_, first, second, completion] = &requests.try_iter().collect::<Vec<_>>()[..] else { panic!("not 4") };
        for (request, prefix) in [(first, "x-amz"), (first, "x-amz-copy-source"), (second, "x-amz-copy-source")] {
            assert!(request.contains(&format!("\n{prefix}{}", part::tests::KEY_HASH_HEADER)), "{request}");
        }
        assert_eq!(completion.matches("<ChecksumSHA256>c3Vt</ChecksumSHA256>").count(), 2, "{completion}");
    }
}
