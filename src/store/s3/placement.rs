//! Whether a repository's data is in S3. Data that is elsewhere is an error, never an empty store.
//!
//! Each side says when it is not the one: the disk with its `location` file, and S3 with `away`.

use std::sync::Arc;

use object_store::path::Path;

use super::bucket::Bucket;
use super::{S3, away};
use crate::config::Config;
use crate::repo::{Repo, Root};
use crate::store::Backend;
use crate::store::disk::Disk;
use crate::store::entry::Area;
use crate::store::error::{Error, Result};
use crate::store::operation::Intent;
use crate::store::shard::Selection;

/// `s3://BUCKET/PREFIX/NAME.git`, if the configuration has `storage.url`.
pub(super) fn configured_url(config: &Config, root: &Root, repo: &Repo) -> Result<Option<String>> {
    let Some(url) = &config.storage.url else { return Ok(None) };
    if config.root.is_none() && !matches!(root, Root::Gitolite(_)) {
        return Err(Error::Fault("storage.url needs host.root, because keys go by the repository's name".into()));
    }
    root.check_name(repo).map_err(|error| Error::Fault(error.to_string()))?;
    Ok(Some(format!("{url}/{}.git", repo.name)))
}

impl S3 {
    pub(super) fn at(url: String, config: &Config, repo: &Repo) -> Result<Self> {
        let place = url.strip_prefix("s3://").and_then(|rest| rest.split_once('/'));
        let place = place.and_then(|(bucket, top)| Some((bucket, Path::parse(top).ok()?)));
        let (bucket, top) = place.ok_or_else(|| Error::Fault("this repository's name cannot be a key in S3".into()))?;
        let (bucket, disk) = (Bucket::connect(bucket, &config.storage)?, Arc::new(Disk::open(repo, &config.storage)?));
        Ok(Self { bucket, top, url, disk, holding: Arc::default() })
    }
}

pub(super) fn moved() -> Error {
    let cause = "this repository's LFS data is under another S3 URL or name, which lfs/host/location holds";
    Error::Fault(format!("{cause}; undo that change, or run 'git-lfs-host migrate REPO --to disk' and then '--to s3'"))
}

pub(super) fn vanished() -> Error {
    let cure = "check the endpoint, or remove that file to start with an empty store";
    Error::Fault(format!(
        "lfs/host/location says that this repository's LFS data is in S3, but it is not there; {cure}"
    ))
}

/// The store in S3, if that is where requests are to go.
pub(in crate::store) fn open(
    config: &Config,
    root: &Root,
    repo: &Repo,
    disk: &Disk,
) -> Result<Option<Box<dyn Backend>>> {
    let location = disk.location()?;
    let url = configured_url(config, root, repo)?;
    // While this host migrates, the old place serves downloads, whatever the configuration has come to say.
    if url != location && disk.operation()?.is_some_and(|operation| operation.intent == Intent::Migrate) {
        return location.map(|url| Ok(Box::new(S3::at(url, config, repo)?) as _)).transpose();
    }
    let Some(url) = url else { return Ok(None) };
    let s3 = S3::at(url, config, repo)?;
    match &location {
        Some(url) if *url != s3.url => return Err(moved()),
        None if has_data(disk)? => return Err(away()),
        _ => {}
    }
    match (s3.state()?, location) {
        (Some(state), _) if state.away => state.check_writable()?,
        (None, Some(_)) => return Err(vanished()),
        (Some(_), None) => s3.note_location(),
        _ => {}
    }
    Ok(Some(Box::new(s3)))
}

pub(super) fn has_data(store: &dyn Backend) -> Result<bool> {
    let mut has_locks = false;
    store.read_shards(&Selection::of(0..=u8::MAX), &mut |locks| {
        has_locks = !locks.is_empty();
        !has_locks
    })?;
    Ok(has_locks || !store.entries(Area::Objects)?.is_empty())
}
