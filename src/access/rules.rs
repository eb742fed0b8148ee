//! Rights from the `[repo]` sections: the highest role that any matching section gives.

use super::rights::{Refs, Rights};
use crate::config::{Config, Role, Who};
use crate::repo::RepoName;

pub fn rights(config: &Config, user: &str, repo: &RepoName) -> Rights {
    let includes = |who: &Who| match who {
        Who::All => true,
        Who::User(name) => name == user,
        Who::Group(group) => config.groups[group].iter().any(|member| member == user),
    };
    let grants: Vec<_> = (config.rules.iter())
        .filter(|rule| rule.matches(repo.as_str()))
        .flat_map(|rule| &rule.grants)
        .filter(|grant| includes(&grant.who))
        .collect();
    let role = grants.iter().map(|grant| grant.role).max().unwrap_or(Role::None);
    let limits: Option<Vec<_>> = grants.iter().filter(|grant| grant.role == role).map(|g| g.on_ref.clone()).collect();
    Rights { role, refs: limits.map_or(Refs::All, Refs::Only), mirror_of: None }
}
