//! Recording requests in the audit log.

use serde_json::Value;

use super::error::Error;
use crate::audit;
use crate::config::Config;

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

pub fn failure(error: &Error) -> audit::Failure<'_> {
    audit::Failure { status: error.status, reason: &error.message }
}
