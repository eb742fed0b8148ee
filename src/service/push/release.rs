//! `locks.releaseOnPush`.

use std::collections::BTreeSet;

use anyhow::Result;

use crate::repo::id::range;
use crate::repo::refs::Update;
use crate::store::Lock;
use crate::upkeep::{self, Repository};

/// Releases the pusher's locks on the files that the push changed on the default branch, and returns those locks.
pub fn release_locks(repository: &Repository<'_>, updates: &[Update]) -> Result<Vec<Lock>> {
    if !repository.config.locks.release_on_push {
        return Ok(Vec::new());
    }
    let git = repository.repo.git_in_hook();
    let default_branch = git.default_branch()?.map(|branch| branch.name);
    let update = updates.iter().find(|update| Some(&update.name) == default_branch.as_ref());
    let Some(Update { old, new: Some(new), .. }) = update else { return Ok(Vec::new()) };

    let mut paths = BTreeSet::new();
    git.changes(&range([new], old), &[], &mut |change| {
        paths.insert(change.path.to_vec());
    })?;
    let locks = repository.store()?.locks();
    let mut own = locks.all()?;
    own.retain(|lock| lock.owner == repository.actor);
    upkeep::locks::release(repository, &locks.on_paths(own, &paths))
}
