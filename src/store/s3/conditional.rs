//! Changing a small file with conditional writes, which do in S3 what a flock does on disk.

use std::thread::sleep;
use std::time::{Duration, Instant};

use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};

use super::bucket::{Bucket, Quoting, RUNTIME};
use crate::store::backend::Change;
use crate::store::error::{Error, Result};
use crate::text::random_hex;

/// How long a writer competes with others for one file.
const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_FAILED_WRITES: usize = 3;
const MAX_PAUSE: Duration = Duration::from_millis(250);

/// Returns false if the condition of `mode` did not hold.
pub fn put_if(bucket: &Bucket, key: &Path, bytes: Vec<u8>, mode: PutMode) -> Result<bool> {
    match RUNTIME.block_on(bucket.client.put_opts(key, bytes.into(), mode.into())) {
        Ok(_) => Ok(true),
        Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => Ok(false),
        Err(error) => Err(bucket.error(&error)),
    }
}

fn if_match(tag: Option<String>, quoting: Quoting) -> PutMode {
    let e_tag = match quoting {
        Quoting::Kept => tag,
        Quoting::Removed => tag.map(|tag| tag.trim_matches('"').to_owned()),
    };
    PutMode::Update(UpdateVersion { e_tag, version: None })
}

/// Reads, changes and writes a file, again and again until no other writer has come in between.
///
/// A write that reports a failure may have been carried out all the same. So the file is read again in that case too,
/// and `change` may see its own result.
pub fn update(bucket: &Bucket, key: &Path, quoting: Quoting, change: Change<'_>) -> Result<()> {
    let start = Instant::now();
    let mut failed_writes = 0;
    let mut last_error = Error::Unavailable("other writers keep changing the same lock file; try again".into());
    loop {
        let old = bucket.run(bucket.fetch(key))?;
        let Some(new) = change(old.as_ref().map(|(bytes, _)| bytes.as_ref()))? else { return Ok(()) };
        if failed_writes == MAX_FAILED_WRITES || start.elapsed() > TIMEOUT {
            return Err(last_error);
        }
        let condition = old.map_or(PutMode::Create, |(_, tag)| if_match(tag, quoting));
        match put_if(bucket, key, new, condition) {
            Ok(true) => return Ok(()),
            Ok(false) => {}
            Err(error) => {
                last_error = error;
                failed_writes += 1;
            }
        }
        // A random pause keeps the same writers from colliding again.
        let percent = getrandom::u32().unwrap_or(0) % 100;
        sleep((start.elapsed() / 4).min(MAX_PAUSE) * percent / 100);
    }
}

/// Proves on a scratch key in `directory`, once for each process, that the store enforces both conditions. Some stores
/// accept the headers and ignore them, which would give one lock to two people.
pub fn check_support(bucket: &Bucket, directory: &Path) -> Result<Quoting> {
    if let Some(quoting) = bucket.quoting.get() {
        return Ok(*quoting);
    }
    let key = directory.clone().join(format!("probe-{}", random_hex::<8>()));
    bucket.run(bucket.client.put(&key, "first".into()))?;
    let outcome = probe(bucket, &key);
    if !matches!(outcome, Err(Error::Unavailable(_) | Error::Busy(_))) {
        let _ = bucket.run(bucket.client.delete(&key));
    }
    let Some(quoting) = outcome? else {
        let cause = "this S3 store does not enforce conditional writes (If-None-Match and If-Match)";
        return Err(Error::Fault(format!("{cause}, so it cannot be trusted with locks")));
    };
    Ok(*bucket.quoting.get_or_init(|| quoting))
}

/// Returns the quoting with which `If-Match` works, or `None` if either condition is not enforced.
fn probe(bucket: &Bucket, key: &Path) -> Result<Option<Quoting>> {
    let Some((_, Some(first_tag))) = bucket.run(bucket.fetch(key))? else { return Ok(None) };
    let was_created_twice = put_if(bucket, key, b"second".into(), PutMode::Create)?;
    if was_created_twice {
        return Ok(None);
    }
    for quoting in [Quoting::Kept, Quoting::Removed] {
        let replace_first =
            |content: &[u8]| put_if(bucket, key, content.into(), if_match(Some(first_tag.clone()), quoting));
        // A write that was repeated after a lost reply reports a conflict with itself, so the content decides too.
        let has_changed = || bucket.run(bucket.fetch(key)).map(|file| file.is_some_and(|(bytes, _)| bytes == "third"));
        if replace_first(b"third")? || has_changed()? {
            let accepts_stale_tag = replace_first(b"stale")?;
            return Ok((!accepts_stale_tag).then_some(quoting));
        }
    }
    Ok(None)
}
