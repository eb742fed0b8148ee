//! A repository's keys go by its name, so they must move when it is renamed or deleted, and be copied for a fork.
//!
//! Each function here can be run again after a crash. The caller keeps other such work away from both names.

use std::collections::{HashMap, HashSet};

use object_store::path::Path;
use object_store::{ObjectStoreExt, PutMode};

use super::conditional::put_if;
use super::copy::{self, PlannedCopy};
use super::handle::S3;
use super::state::{self, State, data_has_vanished};
use crate::config::Config;
use crate::object::Oid;
use crate::repo::Repo;
use crate::store::backend::{OperationLock, retry_while_locked};
use crate::store::entry::Area;
use crate::store::error::{Error, Result};
use crate::store::operation::{Intent, Operation};

/// The keys of one name.
pub struct Keys(S3);

impl Keys {
    /// `None` without `storage.url`. The repository need not exist yet, or any more.
    pub fn of(config: &Config, repo: &Repo) -> Result<Option<Self>> {
        Ok(S3::by_name(config, repo)?.map(Self))
    }

    pub fn url(&self) -> &str {
        &self.0.url
    }

    pub fn exist(&self) -> Result<bool> {
        Ok(!self.0.list_keys("")?.is_empty())
    }

    /// Whether these keys serve requests.
    pub fn are_active(&self) -> Result<bool> {
        Ok(self.0.state()?.is_some_and(|state| !state.away))
    }

    /// The size of each key, by its path from the repository's prefix. The state file is left out.
    fn list(&self) -> Result<HashMap<Path, u64>> {
        let files = self.0.list_keys("")?.into_iter();
        let sizes = files.filter_map(|file| Some((file.location.prefix_match(&self.0.prefix)?.collect(), file.size)));
        Ok(sizes.filter(|(path, _): &(Path, u64)| path.as_ref() != state::FILE).collect())
    }

    fn key(&self, path: &Path) -> Path {
        self.0.prefix.parts().chain(path.parts()).collect()
    }

    /// Makes the target's keys equal to those of ours that are wanted. The state file is left out.
    fn copy(&self, target: &Self, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
        let (mut ours, theirs) = (self.list()?, target.list()?);
        ours.retain(|path, _| is_wanted(path.as_ref()));
        let left_over = theirs.keys().filter(|path| !ours.contains_key(path));
        self.0.bucket.delete_all(left_over.map(|path| target.key(path)).collect())?;

        // An object that an earlier run has copied cannot have changed since.
        ours.retain(|path, size| !(is_object(path.as_ref()) && theirs.get(path) == Some(size)));
        let plan = |(path, size): (Path, u64)| PlannedCopy { source: self.key(&path), target: target.key(&path), size };
        copy::copy_all(&self.0.bucket, &ours.into_iter().map(plan).collect::<Vec<_>>())
    }

    fn put_state(&self, state: &State) -> Result<()> {
        put_if(&self.0.bucket, &self.0.key(state::FILE), state.encode(), PutMode::Overwrite).map(drop)
    }

    /// Copies some objects for a fork. One that a gc removes meanwhile is left out, so this needs no lock.
    pub fn fork(&self, target: &Self, oids: &HashSet<Oid>) -> Result<()> {
        target.put_state(&State::awaiting_migration())?;
        let has_wanted_name = |path: &str| {
            path.rsplit('/').next().and_then(|name| Oid::parse(name).ok()).is_some_and(|oid| oids.contains(&oid))
        };
        self.copy(target, |path| is_object(path) && has_wanted_name(path))?;
        target.put_state(&State::active())
    }

    /// Copies everything while no writer is active, and closes these keys for good.
    pub fn hand_over(&self, target: &Self, actor: &str) -> Result<()> {
        if self.0.state()?.is_none_or(|state| state.moved) {
            return Ok(());
        }
        let operation = Operation::new(actor, Intent::Migrate);
        let lock = retry_while_locked(|| self.0.try_acquire(&operation))?;
        lock.step(&mut || {
            // What a migration to the disk has left behind stays inactive.
            let away = self.0.state()?.ok_or_else(data_has_vanished)?.away;
            target.put_state(&State::awaiting_migration())?;
            self.copy(target, |_| true)?;
            target.put_state(&if away { State::awaiting_migration() } else { State::active() })
        })?;
        self.0.update_state(|state| {
            // If the lease was lost, a writer may have added something since the copy.
            if !state.is_leased_to(&operation) {
                return Err(Error::ForcedOff);
            }
            (state.away, state.moved) = (true, true);
            Ok(true)
        })
    }

    /// Undoes `hand_over`, as long as these keys have not been deleted.
    pub fn take_back(&self, target: &Self) -> Result<()> {
        if !self.0.state()?.is_some_and(|state| state.moved) {
            return Ok(());
        }
        let away = !target.are_active()?;
        self.0.update_state(|state| {
            (state.away, state.moved) = (away, false);
            Ok(true)
        })
    }

    /// Deletes the keys, but only if they have been handed over.
    pub fn delete_if_moved(&self) -> Result<()> {
        if self.0.state()?.is_some_and(|state| state.moved) { self.delete() } else { Ok(()) }
    }

    /// The state file goes last, because it keeps a new repository from using what is left.
    pub fn delete(&self) -> Result<()> {
        self.0.bucket.delete_all(self.list()?.keys().map(|path| self.key(path)).collect())?;
        self.0.bucket.run(self.0.bucket.client.delete(&self.0.key(state::FILE)))
    }
}

fn is_object(path: &str) -> bool {
    path.strip_prefix(Area::Objects.directory()).is_some_and(|rest| rest.starts_with('/'))
}
