//! Requests about file locks. A lock holds for the whole repository; a ref matters only for rights.

use serde_json::json;

use super::error::{Detail, Error, Result};
use super::session::Session;
use super::stale::{Decision, LockRequest};
use crate::config::{Role, Stale};
use crate::protocol::Status;
use crate::protocol::request::LockFilter;
use crate::store::{Lock, LockId, LockPath, Page, Query};
use crate::text::{decimal, quoted};
use crate::upkeep::locks::audit_fields;

/// git-lfs follows every page before each push, at one round trip each.
const DEFAULT_PAGE: usize = 1000;
const MAX_PAGE: usize = 10_000;

/// What an unlock request wants done if the lock is another user's.
#[derive(Clone, Copy, PartialEq)]
pub enum OthersLocks {
    Refuse,
    Force,
}

/// An empty filter counts as absent.
fn parse_filter(filter: &LockFilter) -> std::result::Result<Query, String> {
    let [path, id, cursor, limit] = [&filter.path, &filter.id, &filter.cursor, &filter.limit]
        .map(|value| value.as_deref().filter(|value| !value.is_empty()));
    let parse_limit = |text: &str| match decimal(text) {
        Some(limit @ 1..) => Ok(limit.min(MAX_PAGE as u64) as usize),
        _ => Err(format!("bad limit {}: expected a whole number above 0", quoted(text))),
    };
    Ok(Query {
        path: path.map(LockPath::parse).transpose()?,
        id: id.map(|id| LockId::parse("id", id)).transpose()?,
        cursor: cursor.map(|cursor| LockId::parse("cursor", cursor)).transpose()?,
        limit: Some(limit.map_or(Ok(DEFAULT_PAGE), parse_limit)?),
    })
}

impl Session {
    /// If the client names the `commit` that it has, that commit must include the last change to the file.
    ///
    /// A new check here belongs in `preview_lock` too.
    pub fn lock(&self, path: &str, on_ref: Option<&str>, commit: Option<&str>) -> Result<Lock> {
        let request = LockRequest { path: LockPath::parse(path).map_err(Error::bad_request)?, on_ref, commit };
        self.audited("lock", json!({"path": request.path}), |fields| {
            self.may_write_ref(on_ref)?;
            self.check_named_commit(&request)?;
            if self.config.locks.stale != Stale::Allow {
                // To pull would not help a user whose file is locked by someone else.
                self.check_unlocked(&request.path)?;
            }
            let judgement = self.enforce_freshness(&request, fields)?;

            let locks = self.store()?.locks();
            let lock = Lock::new(request.path.clone(), self.user(), commit.map(str::to_owned));
            if let Some(holder) = locks.insert(&lock)? {
                return Err(conflict(holder));
            }
            if let Err(refusal) = self.confirm_freshness(&request, &judgement, fields) {
                locks.remove(&lock)?;
                return Err(refusal);
            }
            fields["id"] = json!(lock.id);
            Ok(lock)
        })
    }

    /// What a lock request would get, for `locks check`. This changes nothing.
    pub fn preview_lock(&self, request: &LockRequest<'_>) -> Result<Decision> {
        self.may_write_ref(request.on_ref)?;
        self.check_unlocked(&request.path)?;
        Ok(self.judge_freshness(request)?.decision)
    }

    fn check_unlocked(&self, path: &LockPath) -> Result<()> {
        let query = Query { path: Some(path.clone()), ..Query::default() };
        self.store()?.locks().list(&query)?.locks.pop().map_or(Ok(()), |holder| Err(conflict(holder)))
    }

    pub fn list_locks(&self, filter: &LockFilter) -> Result<Page> {
        let query = parse_filter(filter).map_err(Error::bad_request)?;
        Ok(self.store()?.locks().list(&query)?)
    }

    pub fn owns(&self, lock: &Lock) -> bool {
        lock.owner == self.user()
    }

    /// Removing another user's lock needs the admin role, and a request that includes such locks.
    pub fn unlock(&self, id: &str, others: OthersLocks) -> Result<Lock> {
        let id = LockId::parse("id", id).map_err(Error::bad_request)?;
        self.audited("unlock", json!({"id": id}), |fields| {
            self.may_write()?;
            let not_found = || Error::not_found(format!("there is no lock with the id {id}"));
            let locks = self.store()?.locks();
            // An id is never used again, so the lock that is read here is the one that gets removed.
            let query = Query { id: Some(id.clone()), ..Query::default() };
            let lock = locks.list(&query)?.locks.pop().ok_or_else(not_found)?;
            *fields = audit_fields(&lock);
            self.may_unlock(&lock, others)?;
            if locks.remove(&lock)? { Ok(lock) } else { Err(not_found()) }
        })
    }

    fn may_unlock(&self, lock: &Lock, others: OthersLocks) -> Result<()> {
        if self.owns(lock) {
            Ok(())
        } else if self.rights.role != Role::Admin {
            Err(Error::forbidden(format!("{}; only they or an admin may unlock it", held_by(lock))))
        } else if others == OthersLocks::Refuse {
            Err(Error::forbidden(format!("{}; unlock it with --force", held_by(lock))))
        } else {
            Ok(())
        }
    }
}

fn conflict(holder: Lock) -> Error {
    Error::new(Status::CONFLICT, held_by(&holder)).with(Detail::Lock(holder))
}

pub(super) fn held_by(lock: &Lock) -> String {
    format!("'{}' is locked by {} since {}", lock.path, lock.owner, lock.locked_at)
}
