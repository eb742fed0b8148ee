//! The two stores of a repository during a migration, and the markers that say which of them serves requests.
//!
//! `upkeep/migrate.rs` copies the data. It holds the operation lock on both stores, and switches the markers last.

use std::mem;
use std::sync::Arc;

use super::handle::S3;
use super::placement::{configured_url, data_is_under_another_url, has_data};
use super::state::{State, data_has_vanished};
use crate::config::Config;
use crate::repo::{Repo, Root};
use crate::store::backend::Location;
use crate::store::disk::Disk;
use crate::store::error::{Error, Result};
use crate::store::handle::Store;

/// Both stores of a repository that is being migrated.
pub struct Migration {
    pub on_disk: Store,
    pub in_s3: Store,
    s3: S3,
    to: Location,
    /// Whether this repository is a copy of another one here, which goes on using the same keys.
    shares_its_keys: bool,
}

impl Migration {
    /// Opens both stores. Returns `None` if the data is wanted on disk and has never been anywhere else.
    pub fn open(config: &Config, root: &Root, repo: &Repo, to: Location) -> Result<Option<Self>> {
        let disk = Arc::new(Disk::open(repo, &config.storage)?);
        let url = match (to, configured_url(config, root, repo)?, disk.location()?) {
            (Location::S3, Some(configured), Some(recorded)) if configured != recorded => {
                return Err(data_is_under_another_url());
            }
            (Location::S3, None, _) => return Err(Error::Fault("set storage.url first".into())),
            (_, _, Some(url)) | (_, Some(url), None) => url,
            (Location::Disk, None, None) => return Ok(None),
        };
        let shares_its_keys = belongs_to_another_repository(&url, config, root, repo);
        let s3 = S3::at(url, config, repo)?;
        let on_disk = Store::on_disk(disk.clone(), config);
        let in_s3 = Store::in_s3(s3.clone(), disk, config);
        Ok(Some(Self { on_disk, in_s3, s3, to, shares_its_keys }))
    }

    /// Returns false if the data is at its destination already. The caller must hold the disk's operation lock, because
    /// another migration may have run since the stores were opened.
    pub fn prepare(&self) -> Result<bool> {
        let disk_is_active = self.s3.disk.location()?.is_none();
        let s3_is_active = self.s3.state()?.map(|state| !state.away);
        match (self.to, disk_is_active, s3_is_active) {
            (_, false, None) => Err(data_has_vanished()),
            (Location::S3, false, Some(true)) | (Location::Disk, true, None | Some(false)) => Ok(false),
            (Location::S3, false, Some(false)) => Err(Error::Fault(
                "a migration to a disk has begun, here or on another host; finish it with --to disk".into(),
            )),
            (Location::S3, true, Some(false)) if !has_data(&*self.s3.disk)? && has_data(&self.s3)? => {
                Err(Error::Fault("this repository's LFS data is on another host's disk; migrate it from there".into()))
            }
            (_, _, None) => self.s3.create_state(&State::awaiting_migration()).map(|()| true),
            _ => Ok(true),
        }
    }

    /// Whether the destination serves requests already, as a bucket does that other hosts use.
    pub fn destination_is_active(&self) -> Result<bool> {
        match self.to {
            Location::S3 => Ok(self.s3.state()?.is_some_and(|state| !state.away)),
            Location::Disk => Ok(self.s3.disk.location()?.is_none()),
        }
    }

    /// The first half of the switch. S3 changes first in both directions, so a stop between the halves leaves a state
    /// that the same command finishes.
    pub fn switch_s3(&self) -> Result<()> {
        let away = self.to == Location::Disk && !self.shares_its_keys;
        self.s3.update_state(|state| Ok(mem::replace(&mut state.away, away) != away))
    }

    /// The second half of the switch.
    pub fn switch_disk(&self) -> Result<()> {
        self.s3.disk.set_location((self.to == Location::S3).then_some(&self.s3.url))
    }
}

fn belongs_to_another_repository(url: &str, config: &Config, root: &Root, repo: &Repo) -> bool {
    let Some(configured) = &config.storage.url else { return false };
    let Some(name) = url.strip_prefix(&format!("{configured}/")) else { return false };
    root.find(name.as_ref()).is_ok_and(|other| other.dir != repo.dir)
}
