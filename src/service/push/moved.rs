//! The first push of a project that has come from another server.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;

use crate::config::Stale;
use crate::repo::refs::Update;
use crate::upkeep::Repository;

/// A project that is older than its repository has clones whose objects did not come from here. So the objects that it
/// arrives with are not held against anyone who asks for a lock.
pub fn excuse_existing_clones(repository: &Repository<'_>, updates: &[Update]) -> Result<()> {
    if repository.config.locks.stale == Stale::Allow || updates.iter().any(|update| update.old.is_some()) {
        return Ok(());
    }
    let git = repository.repo.git_in_hook();
    if git.refs()?.len() > updates.len() {
        return Ok(());
    }
    let created_at = fs::metadata(repository.repo.dir.join("HEAD"))?.mtime();
    let first_commits = git.output(&["rev-list", "--all", "--max-parents=0", "--timestamp"], "")?;
    let mut times = first_commits.lines().filter_map(|line| line.split(' ').next()?.parse::<i64>().ok());
    if times.any(|time| time < created_at) {
        repository.store()?.receipts().stop_tracking();
    }
    Ok(())
}
