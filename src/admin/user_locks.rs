//! One user's locks, in all repositories under the root.

use anyhow::{Context, Result};

use super::change::actor;
use super::output::warn;
use crate::access::Caller;
use crate::config::Config;
use crate::repo::RepoName;
use crate::store::Lock;
use crate::upkeep::{self, Repository};

fn owned_by(repository: &Repository<'_>, user: &str) -> Result<Vec<Lock>> {
    let mut locks = repository.store()?.locks().all()?;
    locks.retain(|lock| lock.owner == user);
    Ok(locks)
}

/// Leaves out the repositories in which they have none.
pub fn count_by_repository(config: &Config, user: &str) -> Vec<(RepoName, usize)> {
    let Ok(root) = Caller::root_for_admin(config) else { return Vec::new() };
    let mut counts = Vec::new();
    for repo in root.list().unwrap_or_default() {
        let name = repo.name.clone();
        match owned_by(&Repository::new(config, &root, repo, user), user) {
            Ok(locks) if locks.is_empty() => {}
            Ok(locks) => counts.push((name, locks.len())),
            Err(error) => warn(format!("cannot look for {user}'s locks in {name}: {error:#}")),
        }
    }
    counts
}

/// Gives the locks and receipts to the `new` name, or releases the locks if there is none. Returns how many they were.
pub fn hand_over(config: &Config, old: &str, new: Option<&str>) -> Result<usize> {
    let (root, actor) = (Caller::root_for_admin(config)?, actor());
    let hand_over_in = |repository: &Repository<'_>| -> Result<usize> {
        let (store, locks) = (repository.store()?, owned_by(repository, old)?);
        store.receipts().hand_over(old, new);
        match new {
            Some(new) => store.locks().change_owner(&locks, new)?,
            None => drop(upkeep::locks::release(repository, &locks)?),
        }
        Ok(locks.len())
    };
    // A fault in one repository does not keep the others from their turn.
    let outcomes: Vec<Result<usize>> = (root.list()?.into_iter())
        .map(|repo| hand_over_in(&Repository::new(config, &root, repo.clone(), &actor)).context(repo.name))
        .collect();
    outcomes.into_iter().sum()
}
