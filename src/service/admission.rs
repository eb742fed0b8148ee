//! Letting a caller into a repository, and telling a stranger nothing about what exists.

use std::path::Path;
use std::sync::Arc;

use serde_json::json;

use super::{Error, Result, Session, audit};
use crate::access::{self, Caller, Direction};
use crate::config::{Config, Role};
use crate::repo::{Missing, Repo, RepoName};
use crate::text::quoted;

impl Session {
    /// Succeeds if the caller may read the repository at the path that they sent. `what` is for the audit log.
    pub fn open(config: Arc<Config>, caller: Caller, path: &Path, direction: Direction, what: &str) -> Result<Self> {
        let sent = path.to_string_lossy();
        let refuse = |repo: &str, error, cause: Option<String>| {
            Err(audit::refusal(&config, caller.name(), Some(repo), what, error, json!({"cause": cause})))
        };
        let hidden = || no_such_repository(&sent, caller.name());
        let ask = |repo: &Repo| access::rights(&config, &caller, repo, direction);
        let repo = match caller.root.find(path) {
            Ok(repo) => repo,
            Err(Missing::Climbs) => {
                return refuse(&sent, Error::bad_request(format!("the path {} has '..' in it", quoted(&sent))), None);
            }
            Err(Missing::NotFound) => {
                // Asked for nothing but the time that it takes, which would tell too.
                let _ = RepoName::parse(&sent).map(|name| ask(&Repo { name, dir: path.into(), git_dir: path.into() }));
                return refuse(&sent, hidden(), None);
            }
        };
        match ask(&repo) {
            Ok(rights) if rights.role > Role::None => Ok(Self::with_rights(config, caller, repo, rights, direction)),
            denial => refuse(repo.name.as_str(), hidden(), denial.err().map(|cause| format!("{cause:#}"))),
        }
    }
}

/// The same words for a repository that is missing and one that is forbidden.
pub fn no_such_repository(sent: &str, user: &str) -> Error {
    Error::not_found(format!("the repository {} does not exist, or {user} may not read it", quoted(sent)))
}
