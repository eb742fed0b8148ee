//! The files for which a new merge throws away the work of one side.
//!
//! A merge that takes one parent's version of a file differs from all its parents nowhere, so it does not look like a
//! change. But if the other parent had changed the file, that change is lost. It counts as changing the file, unless
//! the merge has the default branch's version: that is how one gives way to the owner of a lock.

use anyhow::Result;

use crate::repo::git::Git;
use crate::store::LockPath;

pub fn paths_with_dropped_work(git: &Git, tips: &str) -> Result<Vec<Vec<u8>>> {
    let mut dropped = Vec::new();
    git.dropped_by_new_merges(tips, &mut |change| {
        if let Some(path) = LockPath::from_git(change.path) {
            dropped.push((path.to_string(), change.before, change.was_gitlink));
        }
    })?;
    if dropped.is_empty() {
        return Ok(Vec::new());
    }
    let default = git.default_branch()?.map(|branch| branch.commit);
    let on_default_branch =
        git.blobs_at(dropped.iter().map(|(path, ..)| (default.as_deref().unwrap_or("HEAD"), path.as_str())))?;
    let mut paths = Vec::new();
    for ((path, merged, is_submodule), current) in dropped.into_iter().zip(on_default_branch) {
        // git cannot be asked for a submodule's commit in that way.
        if is_submodule || merged != current {
            paths.push(path.into_bytes());
        }
    }
    Ok(paths)
}
