//! The state file of a repository in S3: its format, whether its data is here, and who holds the operation lock.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::store::backend::{FORMAT, check_format};
use crate::store::error::{Error, Result};
use crate::store::operation::Operation;

pub const FILE: &str = "host/state.json";

pub const LEASE_DURATION: Duration = Duration::from_secs(15);

/// The content of the state file.
#[derive(Serialize, Deserialize)]
pub struct State {
    format: u64,
    /// The data has been migrated to a disk, or has not all arrived from one yet.
    pub away: bool,
    pub lease: Option<Lease>,
    /// All keys have been copied to the repository's new name, and only have to be deleted here. `away` is set too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub moved: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Lease {
    pub operation: Operation,
    pub expires: Timestamp,
}

impl State {
    /// The state of a new store that serves requests.
    pub fn active() -> Self {
        Self { format: FORMAT, away: false, lease: None, moved: false }
    }

    /// The state of a new store that a migration has yet to fill.
    pub fn awaiting_migration() -> Self {
        Self { away: true, ..Self::active() }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let corrupt = |_| Error::Fault(format!("{FILE} in the S3 store is damaged; restore it"));
        // The format is checked first, because a newer one may have other fields.
        let value: serde_json::Value = serde_json::from_slice(bytes).map_err(corrupt)?;
        check_format(value["format"].as_u64().unwrap_or(0))?;
        serde_json::from_value(value).map_err(corrupt)
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("the state is plain data")
    }

    /// The operation whose lease has not expired, if there is one.
    pub fn operation(&self) -> Option<&Operation> {
        self.lease.as_ref().filter(|lease| lease.expires > Timestamp::now()).map(|lease| &lease.operation)
    }

    pub fn check_writable(&self) -> Result<()> {
        match self.operation() {
            Some(operation) => Err(Error::Locked(operation.clone())),
            None if self.moved => Err(Error::Fault("this repository has been renamed or deleted".into())),
            None if self.away => Err(data_is_on_disk()),
            None => Ok(()),
        }
    }

    /// Also true for an expired lease that no writer has removed, because then nobody has written since.
    pub fn is_leased_to(&self, operation: &Operation) -> bool {
        self.lease.as_ref().is_some_and(|lease| lease.operation == *operation)
    }

    pub fn lease_to(&mut self, operation: &Operation) {
        self.lease = Some(Lease { operation: operation.clone(), expires: Timestamp::now() + LEASE_DURATION });
    }
}

pub fn data_is_on_disk() -> Error {
    let fix = "there, run 'git-lfs-host migrate REPO --to s3'";
    Error::Fault(format!("this repository's LFS data is on a server's disk, not in S3; {fix}"))
}

/// The error for a state file that should exist and does not.
pub fn data_has_vanished() -> Error {
    let fix = "check the endpoint, or remove that file to start with an empty store";
    Error::Fault(format!("lfs/host/location says that this repository's LFS data is in S3, but it is not there; {fix}"))
}
