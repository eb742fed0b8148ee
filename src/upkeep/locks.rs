//! Releasing locks on the server's own authority: at an administrator's command, or after a push.

use anyhow::Result;
use serde_json::{Value, json};

use super::repository::Repository;
use crate::audit;
use crate::store::{Lock, Operation};

/// Removes file locks, whoever owns them, and returns those that were still there.
pub fn release(repository: &Repository<'_>, locks: &[Lock]) -> Result<Vec<Lock>> {
    let mut released = Vec::new();
    for lock in locks {
        let entry = open_audit_entry(repository, "unlock")?;
        let outcome = repository.store().and_then(|store| Ok(store.locks().remove(lock)?));
        entry.write_outcome(&outcome, audit_fields(lock));
        if outcome? {
            released.push(lock.clone());
        }
    }
    Ok(released)
}

/// Takes the operation lock away from its holder, and returns that holder if there was one.
pub fn force_off_operation(repository: &Repository<'_>) -> Result<Option<Operation>> {
    let operation_lock = repository.store()?.operation_lock();
    let Some(operation) = operation_lock.holder()? else { return Ok(None) };
    let entry = open_audit_entry(repository, "release-operation")?;
    let outcome = operation_lock.force_release(&operation).map_err(Into::into);
    entry.write_outcome(&outcome, json!({"owner": operation.actor, "intent": operation.intent}));
    outcome.map(|()| Some(operation))
}

/// How the audit log describes a lock that is removed.
pub fn audit_fields(lock: &Lock) -> Value {
    json!({"id": lock.id, "path": lock.path, "owner": lock.owner})
}

fn open_audit_entry(repository: &Repository<'_>, what: &str) -> Result<audit::Entry> {
    audit::Entry::open(repository.config, repository.actor, Some(repository.repo.name.as_str()), what)
}
