//! The session of an HTTP request. A token's signature shows that it was valid once; this checks that it still is.

use std::sync::Arc;

use super::admission::no_such_repository;
use super::error::{Error, Result};
use super::session::Session;
use crate::access::rules::{self, ANONYMOUS};
use crate::access::{Caller, Claims, Origin, Source, labels, was_removed};
use crate::config::{Config, RetiredNames, Role, keys};
use crate::object::Direction;
use crate::protocol::Status;
use crate::repo::{RepoName, Root};

impl Session {
    /// The session has no more rights than the token was made with, and no more than our rules give now.
    pub fn from_claims(config: Arc<Config>, claims: Claims) -> Result<Self> {
        let root = Root::confined(&config).map_err(Error::fault)?;
        let repo = root.named(&claims.repo).ok_or_else(|| no_such_repository(claims.repo.as_str(), &claims.sub))?;
        let mut rights = claims.rights.clone();
        if claims.origin.from_rules && !config.rules.is_empty() && config.access_command.is_none() {
            rights = rights.limited_by(rules::rights(&config, &claims.sub, &repo.name));
        }
        let cause = Self::revocation(&config, &claims.sub, &claims.repo, &claims.origin).map_err(Error::fault)?;
        if let Some(cause) = cause.or((rights.role == Role::None).then_some("its user has lost access")) {
            return Err(Error::new(Status::UNAUTHORIZED, format!("this token no longer works, because {cause}")));
        }
        let caller = Caller::named(&claims.sub, root).map_err(Error::forbidden)?;
        let session = Self::with_rights(config, caller, repo, rights, claims.operation);
        session.origin.get_or_init(|| claims.origin);
        Ok(session)
    }

    /// Returns `None` alike for a private repository and for one that does not exist.
    pub fn anonymous(config: Arc<Config>, name: &str) -> Option<Self> {
        let name = RepoName::parse(name).ok()?;
        if rules::rights(&config, ANONYMOUS, &name).role == Role::None {
            return None;
        }
        let root = Root::confined(&config).ok()?;
        let repo = root.named(&name)?;
        Some(Self::with_rights(config, Caller::anonymous(root), repo, Role::Read.into(), Direction::Download))
    }

    pub fn is_anonymous(&self) -> bool {
        self.user() == ANONYMOUS
    }

    /// What the tokens of this session depend on.
    pub fn origin(&self) -> Result<&Origin> {
        if let Some(origin) = self.origin.get() {
            return Ok(origin);
        }
        let from_rules = Source::of(&self.config, &self.caller).is_our_configuration();
        let retired_users = RetiredNames::of_users(&self.config).map_err(Error::fault)?;
        let retired_repos = Root::confined(&self.config).and_then(|root| root.retired_names()).map_err(Error::fault)?;
        let is_listed = self.config.users.contains_key(self.user());
        let origin = Origin {
            from_rules,
            is_listed: from_rules && is_listed,
            user_generation: (from_rules || is_listed).then(|| retired_users.generation(self.user())),
            repo_generation: retired_repos.generation(self.repo.name.as_str()),
            label: None,
            key: self.caller.key.clone(),
            key_generation: self.caller.key.as_ref().map_or(0, |key| retired_users.generation(key)),
        };
        Ok(self.origin.get_or_init(|| origin))
    }

    /// Why a token for this user and repository no longer works, if it does not. This leaves the rules aside.
    pub fn revocation(
        config: &Config,
        user: &str,
        repo: &RepoName,
        origin: &Origin,
    ) -> anyhow::Result<Option<&'static str>> {
        if let Some(label) = &origin.label
            && !labels::is_valid(config, label)?
        {
            return Ok(Some("it was revoked"));
        }
        if Root::confined(config)?.retired_names()?.generation(repo.as_str()) != origin.repo_generation {
            return Ok(Some("its repository was renamed or deleted"));
        }
        let is_retired = match origin.user_generation {
            Some(generation) => {
                RetiredNames::of_users(config)?.generation(user) != generation || was_removed(config, user)?
            }
            None => false,
        };
        if is_retired || origin.is_listed && !config.users.contains_key(user) {
            return Ok(Some("its user was removed or renamed"));
        }
        let mut fingerprints = config.users.get(user).into_iter().flatten().map(keys::fingerprint);
        let Some(key) = &origin.key else { return Ok(None) };
        let has_lost_key = !fingerprints.any(|own| own == *key)
            || RetiredNames::of_users(config)?.generation(key) != origin.key_generation;
        Ok(has_lost_key.then_some("the key that fetched it was removed"))
    }
}
