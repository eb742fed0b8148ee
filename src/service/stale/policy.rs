//! What `locks.stale` makes of a stale request.

use serde_json::{Value, json};

use super::check::{Check, LockRequest};
use crate::config::{Role, Stale};
use crate::repo::file_history::Branch;
use crate::service::error::{Detail, Error, Result};
use crate::service::session::Session;

/// The outcome of the check, for a request that nothing else stands against.
#[derive(Default)]
pub struct Decision {
    /// Is set unless the lock may be granted.
    pub refusal: Option<Error>,
    /// Why the request is stale, even if it is granted.
    pub staleness: Option<String>,
    /// Why git could not answer. This may name paths of the server, so it is not for the client.
    pub failure: Option<String>,
    /// Whether the same request would succeed if it were repeated within a minute.
    pub may_insist: bool,
    /// Names the warning that such a repeat overrules.
    warning: Option<String>,
    /// The branches that were judged.
    branches: Vec<Branch>,
}

impl Session {
    /// This changes nothing.
    pub(in crate::service) fn decide_staleness(&self, request: &LockRequest<'_>) -> Result<Decision> {
        let settings = &self.config.locks;
        if settings.stale == Stale::Allow {
            return Ok(Decision::default());
        }
        let (store, user) = (self.store()?, self.user());
        let git = self.repo.git();
        let check = Check { git: &git, settings, user, request };
        let mut holdings = store.receipts().holdings(user);
        // Nobody can download a purged version, and someone must be able to replace it.
        store.purges().all()?.into_keys().for_each(|oid| holdings.excuse(oid));
        let answer = git.branches().and_then(|branches| Ok((check.run(&branches, holdings)?, branches)));
        let (staleness, branches) = match answer {
            Ok((Some(staleness), branches)) => (staleness, branches),
            Ok((None, branches)) => return Ok(Decision { branches, ..Decision::default() }),
            Err(cause) => {
                let refusal = (settings.stale == Stale::Refuse).then(history_is_unreadable);
                return Ok(Decision { refusal, failure: Some(format!("{cause:#}")), ..Decision::default() });
            }
        };

        let may_insist = settings.stale == Stale::Warn || self.rights.role == Role::Admin;
        // Whoever meets another reason than last time has not decided to overrule it.
        let (path, on_ref) = (request.path.key(settings.ignore_case), request.on_ref.unwrap_or_default());
        let warning = format!("{user}\n{path}\n{on_ref}\n{}", staleness.identity);
        let is_insisting = may_insist && store.warnings().contains(&warning);
        let advice = if may_insist { "; to take the lock anyway, repeat the command within a minute" } else { "" };
        let refusal = Error::bad_request(format!("{}{advice}", staleness.message));
        Ok(Decision {
            refusal: (!is_insisting).then(|| refusal.with(Detail::CommitNeeded(staleness.commit))),
            staleness: Some(staleness.message),
            failure: None,
            may_insist,
            warning: Some(warning),
            branches,
        })
    }

    /// Fails if the request is stale and its user does not insist. `fields` gets what the audit log should know.
    pub(in crate::service) fn enforce_freshness(
        &self,
        request: &LockRequest<'_>,
        fields: &mut Value,
    ) -> Result<Decision> {
        let mut decision = self.decide_staleness(request)?;
        fields["cause"] = json!(decision.failure);
        if let Some(refusal) = decision.refusal.take() {
            let Some(warning) = decision.warning.as_ref().filter(|_| decision.may_insist) else { return Err(refusal) };
            // A warning that cannot be remembered could never be overruled, so it must not stand in the way.
            match self.store()?.warnings().remember(warning) {
                Ok(()) => return Err(refusal),
                Err(error) => fields["cause"] = json!(error.to_string()),
            }
        } else if decision.staleness.is_some() {
            fields["insisted"] = json!(true);
        }
        fields["stale"] = json!(decision.staleness);
        Ok(decision)
    }

    /// Checks again once the lock is held, if a push has come in between: another user may have taken the lock, pushed
    /// and released it during the first check.
    pub(in crate::service) fn confirm_freshness(
        &self,
        request: &LockRequest<'_>,
        first: &Decision,
        fields: &mut Value,
    ) -> Result<()> {
        if self.config.locks.stale != Stale::Allow
            && first.failure.is_none()
            && self.repo.git().branches().ok().as_ref() != Some(&first.branches)
        {
            self.enforce_freshness(request, fields)?;
        }
        if let Some(warning) = &first.warning {
            self.store()?.warnings().forget(warning);
        }
        Ok(())
    }
}

/// git's own words may hold paths of the server.
pub fn history_is_unreadable() -> Error {
    Error::fault("git cannot read the history on the server; its administrator can run git fsck")
}
