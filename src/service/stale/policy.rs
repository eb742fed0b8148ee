//! What `locks.stale` makes of a stale request.

use serde_json::{Value, json};

use super::check::{Check, LockRequest, Staleness};
use crate::config::{Role, Stale, values};
use crate::repo::file_history::{Branch, LastChange};
use crate::repo::id::CommitId;
use crate::service::error::{Detail, Error, Result};
use crate::service::session::Session;
use crate::text::{is_hex, quoted};

/// The outcome of the check, for a request that nothing else stands against.
pub enum Decision {
    /// No version is known that the user lacks, or `locks.stale` is `allow`.
    Granted,
    /// git could not answer. The cause may name paths of the server, so it is not for the client.
    Unknown {
        cause: String,
        is_refused: bool,
    },
    /// Refused, unless it is repeated within a minute.
    Warned(Staleness),
    /// Granted, because it is such a repeat.
    Insisted(Staleness),
    Refused(Staleness),
}

impl Decision {
    fn staleness(&self) -> Option<&Staleness> {
        match self {
            Self::Granted | Self::Unknown { .. } => None,
            Self::Warned(staleness) | Self::Insisted(staleness) | Self::Refused(staleness) => Some(staleness),
        }
    }
}

/// A decision, and what it rests on.
pub struct Judgement {
    pub decision: Decision,
    /// As they were at the time, if the decision depends on them.
    branches: Option<Vec<Branch>>,
}

impl Staleness {
    /// The message for a user who may insist.
    pub fn warning(&self) -> String {
        format!("{}; to take the lock anyway, repeat the command within a minute", self.message)
    }
}

impl Session {
    /// A client that names its commit asks for this check, so it is made whatever `locks.stale` says.
    pub(in crate::service) fn check_named_commit(&self, request: &LockRequest<'_>) -> Result<()> {
        let Some(have) = request.commit else { return Ok(()) };
        if !(4..=64).contains(&have.len()) || !is_hex(have) {
            return Err(Error::bad_request(format!("bad commit {}: expected hex digits", quoted(have))));
        } else if let Some(name) = request.on_ref.filter(|name| !values::is_ref(name)) {
            return Err(Error::bad_request(format!("bad ref {}", quoted(name))));
        }
        let (git, path) = (self.repo.git(), request.path.with_slashes());
        let default = || git.default_branch().unwrap_or_default().map_or("HEAD".to_owned(), |branch| branch.name);
        let missed = git.commit(&request.on_ref.map_or_else(default, values::full_ref)).and_then(|tip| match tip {
            Some(tip) => git.missed_change(tip, &path.pathspecs(self.config.locks.ignore_case), have),
            None => Ok(None),
        });
        match missed {
            Ok(None) => Ok(()),
            Ok(Some(LastChange { commit, .. })) => Err(refusal(
                format!("'{path}' was changed in {commit}, which {have} lacks; pull before you lock"),
                commit,
            )),
            // The check for stale locks will meet the same failure, and knows what to make of it.
            Err(_) if self.config.locks.stale != Stale::Allow => Ok(()),
            Err(_) => Err(history_is_unreadable()),
        }
    }

    /// This changes nothing.
    pub(in crate::service) fn judge_freshness(&self, request: &LockRequest<'_>) -> Result<Judgement> {
        let settings = &self.config.locks;
        if settings.stale == Stale::Allow {
            return Ok(Judgement { decision: Decision::Granted, branches: None });
        }
        let (store, user, git) = (self.store()?, self.user(), self.repo.git());
        let check = Check { git: &git, settings, user, request };
        let mut holdings = store.receipts().holdings(user);
        // Nobody can download a purged version, and someone must be able to replace it.
        store.purges().all()?.into_keys().for_each(|oid| holdings.excuse(oid));
        let (staleness, branches) = match git.branches().and_then(|all| Ok((check.run(&all, holdings)?, all))) {
            Ok(answer) => answer,
            Err(cause) => {
                let (cause, is_refused) = (format!("{cause:#}"), settings.stale == Stale::Refuse);
                return Ok(Judgement { decision: Decision::Unknown { cause, is_refused }, branches: None });
            }
        };
        let may_insist = settings.stale == Stale::Warn || self.rights.role == Role::Admin;
        let decision = match staleness {
            None => Decision::Granted,
            Some(stale) if !may_insist => Decision::Refused(stale),
            Some(stale) if store.warnings().contains(&self.warning_key(request, &stale)) => Decision::Insisted(stale),
            Some(stale) => Decision::Warned(stale),
        };
        Ok(Judgement { decision, branches: Some(branches) })
    }

    /// Whoever meets another reason than last time has not decided to overrule it, so the reason is part of the key.
    fn warning_key(&self, request: &LockRequest<'_>, staleness: &Staleness) -> String {
        let (path, on_ref) = (request.path.key(self.config.locks.ignore_case), request.on_ref.unwrap_or_default());
        format!("{}\n{path}\n{on_ref}\n{}", self.user(), staleness.identity)
    }

    /// Fails if the request is stale and its user does not insist. `fields` gets what the audit log should know.
    pub(in crate::service) fn enforce_freshness(
        &self,
        request: &LockRequest<'_>,
        fields: &mut Value,
    ) -> Result<Judgement> {
        let judgement = self.judge_freshness(request)?;
        fields["cause"] = Value::Null;
        match &judgement.decision {
            Decision::Granted => {}
            Decision::Unknown { cause, is_refused } => {
                fields["cause"] = json!(cause);
                if *is_refused {
                    return Err(history_is_unreadable());
                }
            }
            Decision::Warned(stale) => match self.store()?.warnings().remember(&self.warning_key(request, stale)) {
                Ok(()) => return Err(refusal(stale.warning(), stale.commit)),
                // A warning that cannot be remembered could never be overruled, so it must not stand in the way.
                Err(error) => fields["cause"] = json!(error.to_string()),
            },
            Decision::Insisted(_) => fields["insisted"] = json!(true),
            Decision::Refused(stale) => return Err(refusal(stale.message.clone(), stale.commit)),
        }
        fields["stale"] = json!(judgement.decision.staleness().map(|stale| &stale.message));
        Ok(judgement)
    }

    /// Checks again once the lock is held, if a push has come in between: another user may have taken the lock, pushed
    /// and released it during the first check.
    pub(in crate::service) fn confirm_freshness(
        &self,
        request: &LockRequest<'_>,
        first: &Judgement,
        fields: &mut Value,
    ) -> Result<()> {
        if first.branches.is_some() && self.repo.git().branches().ok() != first.branches {
            self.enforce_freshness(request, fields)?;
        }
        if let Some(stale) = first.decision.staleness() {
            self.store()?.warnings().forget(&self.warning_key(request, stale));
        }
        Ok(())
    }
}

fn refusal(message: String, needed: CommitId) -> Error {
    Error::bad_request(message).with(Detail::CommitNeeded(needed))
}

/// git's own words may hold paths of the server.
fn history_is_unreadable() -> Error {
    Error::fault("git cannot read the history on the server; its administrator can run git fsck")
}
