//! Listing, moving and deleting entries in S3.

use std::io::Read;

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};

use super::bucket::if_exists;
use super::handle::{S3, modification_time};
use super::upload::Upload;
use crate::object::Object;
use crate::store::backend::Upkeep;
use crate::store::entry::{Area, Entry};
use crate::store::error::{Error, Result};
use crate::sys;

/// The most that S3 copies in one request.
const MAX_COPY: u64 = 5 << 30;

impl Upkeep for S3 {
    fn list(&self, area: Area) -> Result<Vec<Entry>> {
        let to_entry = |file: &ObjectMeta| {
            let path = file.location.as_ref().strip_prefix(self.prefix.as_ref())?.strip_prefix('/')?;
            area.parse_entry(path, file.size, modification_time(file))
        };
        Ok(self.list_keys(area.directory())?.iter().filter_map(to_entry).collect())
    }

    fn move_entries(&self, entries: &[Entry], from: Area, to: Area) -> Result<()> {
        let now = sys::now();
        let plan = |entry: &Entry| PlannedCopy {
            source: self.key(&from.path(entry)),
            target: self.key(&to.path(&Entry { modified: now, ..*entry })),
            object: entry.object(),
        };
        copy_and_confirm(self, &entries.iter().map(plan).collect::<Vec<_>>())?;
        self.delete(entries, from)
    }

    fn delete(&self, entries: &[Entry], area: Area) -> Result<()> {
        let keys: Vec<_> = entries.iter().map(|entry| Ok(self.key(&area.path(entry)))).collect();
        let deletions = self.bucket.client.delete_stream(stream::iter(keys).boxed());
        self.bucket.run(deletions.try_for_each(async |_| Ok(())))
    }

    fn remove_expired_partial_uploads(&self) {
        self.disk.remove_expired_partial_uploads();
    }

    fn free_space(&self) -> Result<Option<u64>> {
        Ok(None)
    }
}

struct PlannedCopy {
    source: Path,
    target: Path,
    object: Object,
}

/// Succeeds only if each copy exists afterwards, or its source was gone already.
fn copy_and_confirm(s3: &S3, copies: &[PlannedCopy]) -> Result<()> {
    let client = &s3.bucket.client;
    let (small, large): (Vec<&PlannedCopy>, Vec<_>) = copies.iter().partition(|copy| copy.object.size <= MAX_COPY);
    s3.bucket.run_each(&small, async |copy| if_exists(client.copy(&copy.source, &copy.target).await))?;
    large.into_iter().try_for_each(|copy| download_and_upload(s3, copy))?;

    // S3 can answer a copy with 200 and an error in the body, so only the copy itself proves that it was made.
    let confirmations = s3.bucket.run_each(copies, async |copy| {
        let target = if_exists(client.head(&copy.target).await)?;
        if target.is_some_and(|target| target.size == copy.object.size) {
            return Ok(true);
        }
        Ok(if_exists(client.head(&copy.source).await)?.is_none())
    })?;
    if let Some(index) = confirmations.iter().position(|is_confirmed| !is_confirmed) {
        let cause = format!("the S3 store reported a copy of {} that it did not make", copies[index].object.oid);
        return Err(Error::Unavailable(format!("{cause}; the original is kept, so try again")));
    }
    Ok(())
}

fn download_and_upload(s3: &S3, copy: &PlannedCopy) -> Result<()> {
    let Some(mut content) = s3.bucket.open(&copy.source, 0)? else { return Ok(()) };
    let mut upload = Upload::new(&s3.bucket, copy.target.clone(), content.size);
    let mut block = vec![0; 256 << 10];
    loop {
        match content.reader.read(&mut block).map_err(|error| Error::Unavailable(error.to_string()))? {
            0 => return upload.finish(),
            count => upload.write(&block[..count])?,
        }
    }
}
