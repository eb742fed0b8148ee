//! Authorizing a caller for a repository, without telling a stranger whether it exists.

use std::path::Path;
use std::sync::Arc;

use serde_json::json;

use super::auditing::record_refusal;
use super::error::{Error, Result};
use super::session::Session;
use crate::access::{self, Caller};
use crate::config::{Config, Role};
use crate::object::Direction;
use crate::repo::{Missing, Repo, RepoName, Root};
use crate::text::quoted;

/// The name that we ask about when a path leads nowhere and is not a valid name itself.
const STAND_IN: &str = "no-such-repository";

impl Session {
    /// Succeeds if the caller may read the repository at the path that they sent. `what` is for the audit log.
    pub fn open(config: Arc<Config>, caller: Caller, path: &Path, direction: Direction, what: &str) -> Result<Self> {
        let sent = path.to_string_lossy();
        let refuse = |repo: &str, error, cause: Option<String>| {
            Err(record_refusal(&config, caller.name(), Some(repo), what, error, json!({"cause": cause})))
        };
        let hidden = || no_such_repository(&sent, caller.name());
        let ask = |repo: &Repo| access::rights(&config, &caller, repo, direction);
        // An `access.command` may fail just because it does not know the repository, so only gitolite's failures show.
        let shows_failures = matches!(caller.root, Root::Gitolite(_));
        let repo = match caller.root.find(path) {
            Ok(repo) => repo,
            Err(Missing::HasParentComponent) => {
                return refuse(&sent, Error::bad_request(format!("the path {} has '..' in it", quoted(&sent))), None);
            }
            Err(Missing::NotFound) => {
                // We ask all the same, because a faster refusal or a different failure would show what is missing.
                let name = RepoName::parse(&sent).or_else(|_| RepoName::parse(STAND_IN)).map_err(Error::fault)?;
                return match ask(&Repo { name, dir: path.into(), git_dir: path.into() }) {
                    Err(cause) if shows_failures => refuse(&sent, Error::fault(cause), None),
                    _ => refuse(&sent, hidden(), None),
                };
            }
        };
        match ask(&repo) {
            Ok(rights) if rights.role > Role::None => Ok(Self::with_rights(config, caller, repo, rights, direction)),
            Err(cause) if shows_failures => refuse(repo.name.as_str(), Error::fault(cause), None),
            denial => refuse(repo.name.as_str(), hidden(), denial.err().map(|cause| format!("{cause:#}"))),
        }
    }
}

/// The same words for a repository that is missing and one that is forbidden.
pub fn no_such_repository(sent: &str, user: &str) -> Error {
    Error::not_found(format!("the repository {} does not exist, or {user} may not read it", quoted(sent)))
}
