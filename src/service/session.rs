//! One user in one repository, and what their rights allow.

use std::sync::{Arc, Once, OnceLock};

use serde_json::Value;

use super::auditing::{failure, record_refusal};
use super::error::{Error, Result};
use crate::access::{Caller, Origin, Refs, Rights};
use crate::audit;
use crate::config::{Config, Role};
use crate::object::Direction;
use crate::repo::Repo;
use crate::store::{self, Store};
use crate::sys;
use crate::text::quoted;

/// A branch made from `origin/main` has that as its upstream, so its user is refused for a ref that they are not on.
const UPSTREAM_ADVICE: &str =
    "; git-lfs names your branch's upstream, so if you are on another branch, run 'git branch --unset-upstream'";

/// One user in one repository, with the rights that they had when the session began.
pub struct Session {
    pub config: Arc<Config>,
    pub repo: Repo,
    pub(super) caller: Caller,
    /// That of the token which this session was opened with, if any.
    pub(super) origin: OnceLock<Origin>,
    /// Which directory the repository was when the session began.
    identity: Option<sys::DirectoryIdentity>,
    pub(super) rights: Rights,
    pub(super) direction: Direction,
    store: OnceLock<Store>,
    /// A download that leaves no receipt needs to say so only once.
    pub(super) has_stopped_tracking: Once,
    /// The same for an upload that is not counted against a quota.
    pub(super) has_stopped_counting: Once,
}

impl Session {
    /// For a caller whose rights are already known.
    pub fn with_rights(config: Arc<Config>, caller: Caller, repo: Repo, rights: Rights, direction: Direction) -> Self {
        let identity = sys::DirectoryIdentity::of(&repo.dir);
        Self {
            config,
            repo,
            caller,
            origin: OnceLock::new(),
            identity,
            rights,
            direction,
            store: OnceLock::new(),
            has_stopped_tracking: Once::new(),
            has_stopped_counting: Once::new(),
        }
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
        self.check_not_moved()?;
        if let Some(store) = self.store.get() {
            return Ok(store);
        }
        let store = store::open(&self.config, &self.caller.root, &self.repo)?;
        Ok(self.store.get_or_init(|| store))
    }

    /// A session can last for hours, and must not go on in a new repository that has been given the same name.
    pub(super) fn check_not_moved(&self) -> Result<()> {
        if self.identity.as_ref().is_some_and(|identity| !identity.is_at(&self.repo.dir)) {
            return Err(Error::fault("the store cannot be reached, because the repository is gone"));
        }
        Ok(())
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
        let (user, repo) = (self.user(), self.repo.name.as_str());
        if self.direction == Direction::Download {
            Err(Error::forbidden(format!("{user} was let in to download, and this request needs upload")))
        } else if self.rights.role < Role::Write {
            Err(Error::forbidden(format!("{user} may read {} but not write to it", quoted(repo))))
        } else {
            Ok(())
        }
    }

    /// Like `may_write`, and also checks the ref that the request names or leaves out.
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
    pub(super) fn audited<T>(
        &self,
        what: &str,
        mut fields: Value,
        change: impl FnOnce(&mut Value) -> Result<T>,
    ) -> Result<T> {
        let entry = audit::Entry::open(&self.config, self.user(), Some(self.repo.name.as_str()), what);
        let entry = entry.map_err(Error::fault)?;
        let outcome = change(&mut fields);
        entry.write(outcome.as_ref().err().map(failure), fields);
        outcome
    }

    /// Records a refusal and returns it.
    pub fn refusal(&self, what: &str, error: Error) -> Error {
        record_refusal(&self.config, self.user(), Some(self.repo.name.as_str()), what, error, Value::Null)
    }
}
