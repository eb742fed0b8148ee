//! Choosing between the disk and S3.

use std::sync::Arc;

use super::disk::Disk;
use super::error::Result;
use super::handle::Store;
#[cfg(feature = "s3")]
use super::s3;
use crate::config::{Config, Storage};
use crate::repo::{Repo, Root};

/// Opens a repository's store. This writes nothing, so it works on a read-only repository too.
pub fn open(config: &Config, root: &Root, repo: &Repo) -> Result<Store> {
    let disk = Arc::new(Disk::open(repo, &config.storage)?);
    #[cfg(feature = "s3")]
    if let Some(in_s3) = s3::open_if_active(config, root, repo, &disk)? {
        return Ok(Store::in_s3(in_s3, disk, config));
    }
    #[cfg(not(feature = "s3"))]
    if config.storage.url.is_some() {
        return Err(super::error::Error::built_without_s3());
    }
    disk.check_location()?;
    Ok(Store::on_disk(disk, config))
}

/// Opens the store of a repository that has no name of its own, because it is deleted or still being built.
pub fn open_unnamed(config: &Config, repo: &Repo) -> Result<Store> {
    let disk = Arc::new(Disk::open(repo, &config.storage)?);
    #[cfg(feature = "s3")]
    if let Some(url) = disk.location()? {
        return Ok(Store::in_s3(s3::S3::at(url, config, repo)?, disk, config));
    }
    disk.check_location()?;
    Ok(Store::on_disk(disk, config))
}

/// Opens the store of a repository that is being restored, in the place where it will be served from. The caller must
/// make a store on disk durable, because one sync at the end is much faster than several for each object.
pub fn open_draft(config: &Config, draft: &Repo) -> Result<Store> {
    let disk = Arc::new(Disk::open(draft, &Storage { fsync: false, ..config.storage.clone() })?);
    #[cfg(feature = "s3")]
    if let Some(in_s3) = s3::S3::by_name(config, draft)? {
        return Ok(Store::in_s3(in_s3, disk, config));
    }
    Ok(Store::on_disk(disk, config))
}

/// Opens what the repository's own directory holds, wherever requests would go.
pub fn open_on_disk(config: &Config, repo: &Repo) -> Result<Store> {
    let disk = Arc::new(Disk::open(repo, &config.storage)?);
    Ok(Store::on_disk(disk, config))
}
