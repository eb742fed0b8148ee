//! Recording requests in the audit log.

use serde_json::Value;

use super::error::{Error, Result};
use crate::audit;
use crate::config::Config;

/// Makes a change and records how it went. The change may add fields to the record.
pub fn audited<T>(entry: audit::Entry, mut fields: Value, change: impl FnOnce(&mut Value) -> Result<T>) -> Result<T> {
    let outcome = change(&mut fields);
    entry.write(outcome.as_ref().err().map(failure), fields);
    outcome
}

/// Records a refusal and returns it. It stands whether or not it could be recorded.
pub fn record_refusal(
    config: &Config,
    user: &str,
    repo: Option<&str>,
    what: &str,
    error: Error,
    fields: Value,
) -> Error {
    if let Ok(entry) = audit::Entry::open(config, user, repo, what) {
        entry.write(Some(failure(&error)), fields);
    }
    error
}

fn failure(error: &Error) -> audit::Failure<'_> {
    audit::Failure { status: error.status, reason: &error.message }
}
