//! Rights from the `[repo]` sections: the highest role that any matching section gives.

use super::rights::{Refs, Rights};
use crate::config::{Config, Grant, Role, Rule, Who};
use crate::repo::RepoName;

/// The user of a request without a token. The configuration allows no such name.
pub const ANONYMOUS: &str = "@anonymous";

/// Each grant that gives the user something in the repository, with its rule.
pub fn grants<'a>(config: &'a Config, user: &str, repo: &RepoName) -> Vec<(&'a Rule, &'a Grant)> {
    let includes = |who: &Who| match who {
        Who::Anonymous => user == ANONYMOUS,
        Who::All => user != ANONYMOUS,
        Who::User(name) => name == user,
        Who::Group(group) => config.groups[group].iter().any(|member| member == user),
    };
    let rules = config.rules.iter().filter(|rule| rule.matches(repo.as_str()));
    let all = rules.flat_map(|rule| rule.grants.iter().map(move |grant| (rule, grant)));
    all.filter(|(_, grant)| includes(&grant.who)).collect()
}

/// While there is no rule at all, every user may write.
pub fn rights(config: &Config, user: &str, repo: &RepoName) -> Rights {
    if config.rules.is_empty() && user != ANONYMOUS {
        return Role::Write.into();
    }
    let grants: Vec<&Grant> = grants(config, user, repo).into_iter().map(|(_, grant)| grant).collect();
    let role = grants.iter().map(|grant| grant.role).max().unwrap_or(Role::None);
    // One grant without a limit makes this `None`.
    let limits: Option<Vec<String>> =
        grants.iter().filter(|grant| grant.role == role).map(|grant| grant.on_ref.clone()).collect();
    Rights { role, refs: limits.map_or(Refs::All, Refs::Only), mirror_of: None }
}
