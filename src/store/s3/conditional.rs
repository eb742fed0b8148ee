//! Changing a small file with conditional puts, which stand in for the flock.

use std::thread::sleep;
use std::time::{Duration, Instant};

use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};

use super::bucket::{Bucket, RUNTIME};
use crate::store::error::{Error, Result};
use crate::text::random_hex;

const PATIENCE: Duration = Duration::from_secs(20);

/// Amazon takes an ETag in `If-Match` as it gave it. Ceph 16 takes it only without its quotes.
#[derive(Clone, Copy)]
pub enum Quoting {
    Kept,
    Removed,
}

impl Quoting {
    fn if_match(self, tag: Option<String>) -> PutMode {
        let e_tag = match self {
            Self::Kept => tag,
            Self::Removed => tag.map(|tag| tag.trim_matches('"').to_owned()),
        };
        PutMode::Update(UpdateVersion { e_tag, version: None })
    }
}

/// From a file's content, if it has any, to its new content, if it is to change.
pub type Change<'a> = &'a mut dyn FnMut(Option<&[u8]>) -> Result<Option<Vec<u8>>>;

impl Bucket {
    /// False if the condition did not hold.
    pub fn put_if(&self, key: &Path, bytes: Vec<u8>, mode: PutMode) -> Result<bool> {
        match RUNTIME.block_on(self.client.put_opts(key, bytes.into(), mode.into())) {
            Ok(_) => Ok(true),
            Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => Ok(false),
            Err(error) => Err(self.error(&error)),
        }
    }

    /// Reads, changes and puts, until no other writer has come in between. A put that fails may have
    /// been carried out all the same, so then too the file is read again, and `change` sees its own work.
    pub fn update(&self, key: &Path, quoting: Quoting, change: Change<'_>) -> Result<()> {
        let (start, mut failures) = (Instant::now(), 0);
        let mut last = Error::Unavailable("other writers keep changing the same lock file; try again".into());
        loop {
            let old = self.run(self.fetch(key))?;
            let Some(new) = change(old.as_ref().map(|(bytes, _)| bytes.as_ref()))? else { return Ok(()) };
            if failures > 2 || start.elapsed() > PATIENCE {
                return Err(last);
            }
            match self.put_if(key, new, old.map_or(PutMode::Create, |(_, tag)| quoting.if_match(tag))) {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error) => (last, failures) = (error, failures + 1),
            }
            let longest = (start.elapsed() / 4).min(Duration::from_millis(250));
            sleep(longest * (getrandom::u32().unwrap_or(0) % 100) / 100);
        }
    }

    /// Proves on a scratch key, once for each process, that the store enforces both conditions. Some take
    /// the headers and ignore them, which would give one lock to two people.
    pub fn check_conditions(&self, folder: &Path) -> Result<Quoting> {
        if let Some(quoting) = self.quoting.get() {
            return Ok(*quoting);
        }
        let key = folder.clone().join(format!("probe-{}", random_hex::<8>()));
        self.run(self.client.put(&key, "first".into()))?;
        let quoting = self.probe(&key);
        if !matches!(quoting, Err(Error::Unavailable(_))) {
            let _ = self.run(self.client.delete(&key));
        }
        let cause = "this S3 store does not enforce conditional writes (If-None-Match and If-Match)";
        let quoting = quoting?.ok_or_else(|| Error::Fault(format!("{cause}, so it cannot be trusted with locks")))?;
        Ok(*self.quoting.get_or_init(|| quoting))
    }

    fn probe(&self, key: &Path) -> Result<Option<Quoting>> {
        let tag = self.run(self.fetch(key))?.and_then(|(_, tag)| tag);
        if tag.is_none() || self.put_if(key, b"second".into(), PutMode::Create)? {
            return Ok(None);
        }
        for quoting in [Quoting::Kept, Quoting::Removed] {
            let put = |content: &[u8]| self.put_if(key, content.into(), quoting.if_match(tag.clone()));
            let changed = || Ok(self.run(self.fetch(key))?.is_some_and(|(bytes, _)| bytes == "third"));
            // A put that was tried again after a lost reply reports a conflict with itself.
            if put(b"third")? || changed()? {
                return Ok((!put(b"stale")?).then_some(quoting));
            }
        }
        Ok(None)
    }
}
