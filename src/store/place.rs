//! Choosing between the disk and S3, and what is left of that in a build without the `s3` feature.

use super::Store;
use super::disk::Disk;
use super::entry::Entry;
use super::error::Result;
use super::locks::Lock;
use crate::config::Config;
use crate::object::Oid;
use crate::repo::{Repo, Root};

#[cfg(feature = "s3")]
pub use super::s3::migrate::run as migrate;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Place {
    S3,
    Disk,
}

#[derive(Default)]
pub struct Migrated {
    /// False if the data was there already.
    pub moved: bool,
    pub objects: Vec<Entry>,
    pub locks: usize,
    /// How many objects stay in the old place's trash.
    pub trash: usize,
    /// Left behind, because they do not match their hash.
    pub damaged: Vec<Oid>,
    /// Left behind, because another host's user has locked the same file in the new place.
    pub conflicts: Vec<Lock>,
}

impl Store {
    /// Needs to write nothing, so a read-only repository can be opened.
    pub fn open(config: &Config, root: &Root, repo: &Repo) -> Result<Self> {
        let (disk, ignore_case) = (Disk::open(repo, &config.storage)?, config.locks.ignore_case);
        #[cfg(feature = "s3")]
        if let Some(backend) = super::s3::placement::open(config, root, repo, &disk)? {
            return Ok(Self { backend, ignore_case });
        }
        #[cfg(not(feature = "s3"))]
        if config.storage.url.is_some() {
            return Err(no_s3());
        }
        disk.check_location()?;
        Ok(Self { backend: Box::new(disk), ignore_case })
    }
}

#[cfg(not(feature = "s3"))]
pub fn migrate(_: &Config, _: &Root, _: &Repo, _: Place, _: &str, _: &(dyn Fn(u64, u64) + Sync)) -> Result<Migrated> {
    Err(no_s3())
}

#[cfg(not(feature = "s3"))]
fn no_s3() -> super::Error {
    super::Error::Fault("git-lfs-host was built without the s3 feature on this server".into())
}
