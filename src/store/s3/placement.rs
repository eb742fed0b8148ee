//! Deciding whether a repository's data is in S3.
//!
//! After a migration the old location keeps a marker, so a stale configuration gets an error instead of an empty
//! store. On disk the marker is the file `lfs/host/location`, and in S3 it is the state's `away` flag.

use super::handle::{S3, url_by_name};
use super::state::{data_has_vanished, data_is_on_disk};
use crate::config::Config;
use crate::purged;
use crate::repo::{Repo, Root};
use crate::store::backend::{Backend, OperationLock};
use crate::store::disk::Disk;
use crate::store::entry::Area;
use crate::store::error::{Error, Result};
use crate::store::operation::Intent;
use crate::store::shard::Selection;

/// Like `url_by_name`, but fails if keys cannot go by this repository's name.
pub fn configured_url(config: &Config, root: &Root, repo: &Repo) -> Result<Option<String>> {
    let Some(url) = url_by_name(config, repo) else { return Ok(None) };
    if config.root.is_none() && !matches!(root, Root::Gitolite(_)) {
        return Err(Error::Fault("storage.url needs host.root, because keys go by the repository's name".into()));
    }
    root.check_name(repo).map_err(|error| Error::Fault(error.to_string()))?;
    Ok(Some(url))
}

pub fn data_is_under_another_url() -> Error {
    let cause = "this repository's LFS data is under another S3 URL or name, which lfs/host/location holds";
    Error::Fault(format!("{cause}; undo that change, or run 'git-lfs-host migrate REPO --to disk' and then '--to s3'"))
}

/// Opens the store in S3, if that is where requests must go.
pub fn open_if_active(config: &Config, root: &Root, repo: &Repo, disk: &Disk) -> Result<Option<S3>> {
    let recorded = disk.location()?;
    let configured = configured_url(config, root, repo)?;
    // While this host migrates, the old location serves downloads, whatever the configuration says by now.
    if configured != recorded && disk.holder()?.is_some_and(|operation| operation.intent == Intent::Migrate) {
        return recorded.map(|url| S3::at(url, config, repo)).transpose();
    }
    let Some(url) = configured else { return Ok(None) };
    let s3 = S3::at(url, config, repo)?;
    match &recorded {
        Some(url) if *url != s3.url && s3.state()?.is_some_and(|state| state.moved) => {
            let fix = "if that was interrupted, the administrator must run the same 'git-lfs-host repo' command again";
            return Err(Error::Fault(format!("this repository is being renamed or deleted; {fix}")));
        }
        Some(url) if *url != s3.url => return Err(data_is_under_another_url()),
        None if has_data(disk)? => return Err(data_is_on_disk()),
        _ => {}
    }
    match (s3.state()?, recorded) {
        (Some(state), _) if state.away => state.check_writable()?,
        (None, Some(_)) => return Err(data_has_vanished()),
        (Some(_), None) => s3.record_location(),
        _ => {}
    }
    Ok(Some(s3))
}

/// Whether a back end has any file lock, object or record of a purge.
pub fn has_data(backend: &dyn Backend) -> Result<bool> {
    let mut has_locks = false;
    backend.read_shards(&Selection::of(0..=u8::MAX), &mut |locks| {
        has_locks = !locks.is_empty();
        !has_locks
    })?;
    Ok(has_locks || !backend.list(Area::Objects)?.is_empty() || backend.read_records(purged::FILE)?.is_some())
}
