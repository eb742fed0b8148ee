//! What a request means, once for all fronts. A front translates; the rules stand here.

mod admission;
pub mod audit;
mod discarded;
mod error;
mod fsck;
mod gc;
mod locks;
mod migrate;
mod neighbors;
mod objects;
mod operation;
mod push;
mod tokens;

use std::sync::{Arc, OnceLock};

use serde_json::Value;

pub use error::{Detail, Error, Result};
pub use fsck::Missing;
pub use locks::ListRequest;
pub use neighbors::Neighbors;
pub use objects::{Action, MAX_BATCH, check_hash_algorithm, parse_object, parse_size, too_many_objects};
pub use tokens::{Link, api_url, transfer_time};

use self::migrate::Migrated;
use crate::access::{Caller, Direction, Refs, Rights};
use crate::config::{Config, Role};
use crate::repo::Repo;
use crate::store::{Location, Store};
use crate::text::quoted;

/// A branch made from `origin/main` has that as its upstream, so its user is refused for a ref that they are not on.
const UPSTREAM_ADVICE: &str =
    "; git-lfs names your branch's upstream, so if you are on another branch, run 'git branch --unset-upstream'";

/// Told how much more of long work is done, and how much there is in all.
pub type Progress<'a> = &'a (dyn Fn(u64, u64) + Sync);

/// One user in one repository, with the rights that they were let in with.
pub struct Session {
    pub config: Arc<Config>,
    pub repo: Repo,
    caller: Caller,
    rights: Rights,
    direction: Direction,
    store: OnceLock<Store>,
}

impl Session {
    /// For a caller whose rights are already known.
    pub fn with_rights(config: Arc<Config>, caller: Caller, repo: Repo, rights: Rights, direction: Direction) -> Self {
        Self { config, repo, caller, rights, direction, store: OnceLock::new() }
    }

    pub fn user(&self) -> &str {
        self.caller.name()
    }

    pub fn rights(&self) -> &Rights {
        &self.rights
    }

    pub fn direction(&self) -> Direction {
        self.direction
    }

    /// Opened at the first request, so that a fault reaches the client as a reply, which it shows.
    pub fn store(&self) -> Result<&Store> {
        if let Some(store) = self.store.get() {
            return Ok(store);
        }
        let store = crate::store::open(&self.config, &self.caller.root, &self.repo)?;
        Ok(self.store.get_or_init(|| store))
    }

    pub fn migrate(&self, to: Location, progress: Progress<'_>) -> anyhow::Result<Migrated> {
        migrate::run(&self.config, &self.caller.root, &self.repo, self.user(), to, progress)
    }

    /// Refuses a reader who came to upload, for a program that has no later request to refuse.
    pub fn check_direction(&self, what: &str) -> Result<()> {
        match self.direction {
            Direction::Upload => self.check_writer().map_err(|error| self.refusal(what, error)),
            Direction::Download => Ok(()),
        }
    }

    /// Checks that the user is a writer, and that the repository takes writes at present.
    pub fn may_write(&self) -> Result<()> {
        self.check_writer()?;
        match self.rights.write_barrier(&self.repo) {
            Some(reason) => Err(Error::forbidden(reason)),
            None => Ok(()),
        }
    }

    /// Checks only that the user is a writer who came to upload.
    pub fn check_writer(&self) -> Result<()> {
        let user = || self.user();
        if self.direction == Direction::Download {
            Err(Error::forbidden(format!("{} was let in to download, and this request needs upload", user())))
        } else if self.rights.role < Role::Write {
            Err(Error::forbidden(format!(
                "{} may read {} but not write to it",
                user(),
                quoted(self.repo.name.as_str())
            )))
        } else {
            Ok(())
        }
    }

    pub fn may_write_ref(&self, name: Option<&str>) -> Result<()> {
        self.may_write()?;
        if self.rights.refs.cover(self.user(), &self.repo.name, name).map_err(Error::fault)? {
            return Ok(());
        }
        let target = name.map_or("without naming a ref".to_owned(), |name| format!("to {}", quoted(name)));
        let limit = match &self.rights.refs {
            Refs::Only(refs) => format!(", only to {}", refs.join(", ")),
            _ => String::new(),
        };
        let advice = if name.is_some() { UPSTREAM_ADVICE } else { "" };
        Err(Error::forbidden(format!("{} may not write {target}{limit}{advice}", self.user())))
    }

    /// Makes a change and records how it went. The change may add fields to the record.
    fn audited<T>(&self, what: &str, mut fields: Value, change: impl FnOnce(&mut Value) -> Result<T>) -> Result<T> {
        let entry = audit::Entry::open(&self.config, self.user(), Some(self.repo.name.as_str()), what)?;
        let outcome = change(&mut fields);
        entry.close(&outcome, fields);
        outcome
    }

    /// Records a refusal and hands it back.
    pub fn refusal(&self, what: &str, error: Error) -> Error {
        audit::refusal(&self.config, self.user(), Some(self.repo.name.as_str()), what, error, Value::Null)
    }
}
