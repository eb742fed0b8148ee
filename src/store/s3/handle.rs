//! An open store in S3, and the requests that all its roles share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::TryStreamExt;
use jiff::Timestamp;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, PutMode};

use super::bucket::{Bucket, Quoting};
use super::conditional;
use super::state::{self, State};
use crate::config::Config;
use crate::repo::Repo;
use crate::store::backend::Change;
use crate::store::disk::Disk;
use crate::store::error::{Error, Result};

/// The keys of one repository, as a store.
#[derive(Clone)]
pub struct S3 {
    pub bucket: Arc<Bucket>,
    /// `s3://BUCKET/PREFIX/NAME.git`.
    pub url: String,
    /// `PREFIX/NAME.git`.
    pub prefix: Path,
    /// The repository's directory on this host, which records that the data is in S3.
    pub disk: Arc<Disk>,
    /// Set while this process holds the operation lock, which does not block its own writes.
    pub holds_operation_lock: Arc<AtomicBool>,
    /// If the state file is missing after this, the repository has been renamed or deleted.
    pub has_seen_state: Arc<AtomicBool>,
}

impl S3 {
    pub fn at(url: String, config: &Config, repo: &Repo) -> Result<Self> {
        let invalid = || Error::Fault("this repository's name cannot be a key in S3".into());
        let (bucket, prefix) = url.strip_prefix("s3://").and_then(|rest| rest.split_once('/')).ok_or_else(invalid)?;
        Ok(Self {
            prefix: Path::parse(prefix).map_err(|_| invalid())?,
            bucket: Bucket::connect(bucket, &config.storage)?,
            disk: Arc::new(Disk::at(repo, &config.storage)),
            holds_operation_lock: Arc::default(),
            has_seen_state: Arc::default(),
            url,
        })
    }

    /// The keys that go by the repository's name, or `None` without `storage.url`.
    pub fn by_name(config: &Config, repo: &Repo) -> Result<Option<Self>> {
        url_by_name(config, repo).map(|url| Self::at(url, config, repo)).transpose()
    }

    /// The key of a path that is relative to the repository's prefix.
    pub fn key(&self, path: &str) -> Path {
        self.prefix.parts().chain(path.split_terminator('/').map(Into::into)).collect()
    }

    pub fn list_keys(&self, directory: &str) -> Result<Vec<ObjectMeta>> {
        self.bucket.run(self.bucket.client.list(Some(&self.key(directory))).try_collect())
    }

    /// Changes a small file with no other writer in between.
    pub fn update(&self, path: &str, change: Change<'_>) -> Result<()> {
        conditional::update(&self.bucket, &self.key(path), self.check_conditional_writes()?, change)
    }

    pub fn check_conditional_writes(&self) -> Result<Quoting> {
        conditional::check_support(&self.bucket, &self.key("host"))
    }

    /// Reads the state file, which is absent before the first write.
    pub fn state(&self) -> Result<Option<State>> {
        let file = self.bucket.run(self.bucket.fetch(&self.key(state::FILE)))?;
        self.has_seen_state.fetch_or(file.is_some(), Ordering::Relaxed);
        file.map(|(bytes, _)| State::decode(&bytes)).transpose()
    }

    /// Creates the state file, unless another writer has done so.
    pub fn create_state(&self, state: &State) -> Result<()> {
        conditional::put_if(&self.bucket, &self.key(state::FILE), state.encode(), PutMode::Create)?;
        if !state.away {
            self.record_location();
        }
        Ok(())
    }

    /// `change` returns whether it changed anything.
    pub fn update_state(&self, mut change: impl FnMut(&mut State) -> Result<bool>) -> Result<()> {
        let has_seen_state = self.has_seen_state.load(Ordering::Relaxed);
        self.update(state::FILE, &mut |bytes| {
            let mut state = match bytes {
                Some(bytes) => State::decode(bytes)?,
                None if has_seen_state => return Err(state::data_has_vanished()),
                None => State::active(),
            };
            Ok(change(&mut state)?.then(|| state.encode()))
        })
    }

    /// Records on this host that the data is in S3, so that it never takes its empty disk for the store. A host that
    /// cannot write this serves all the same.
    pub fn record_location(&self) {
        let _ = self.disk.set_location(Some(&self.url));
    }
}

/// `s3://BUCKET/PREFIX/NAME.git`, if the configuration has `storage.url`.
pub fn url_by_name(config: &Config, repo: &Repo) -> Option<String> {
    config.storage.url.as_ref().map(|url| format!("{url}/{}.git", repo.name))
}

pub fn modification_time(meta: &ObjectMeta) -> Timestamp {
    Timestamp::from_millisecond(meta.last_modified.timestamp_millis()).unwrap_or(Timestamp::MAX)
}
