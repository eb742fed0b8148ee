//! The changes to locked files that a forced push or the deletion of a ref would throw away.
//!
//! On the default branch, dropping any commit that changed a locked file counts, unless the file stays as it is.
//!
//! Other refs are drafts, which people rewrite and delete all the time. There a dropped commit counts only if no ref
//! still leads to it, the file's content is not on the default branch either, and the commit is the lock owner's work.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use crate::repo::git::Git;
use crate::repo::history::Authorship;
use crate::repo::id::{CommitId, GitId, lines, range};
use crate::repo::refs::Update;
use crate::store::{self, Lock, LockPath};

/// A commit that the push drops, and a locked file that it had changed.
struct Dropped<'a> {
    commit: CommitId,
    path: Vec<u8>,
    lock: &'a Lock,
}

/// The paths of those `locks` whose changes the push discards.
pub fn locked_paths(git: &Git, updates: &[Update], store: &store::Locks<'_>, locks: &[Lock]) -> Result<Vec<Vec<u8>>> {
    if updates.iter().all(|update| update.old.is_none()) {
        return Ok(Vec::new());
    }
    let locks_by_key: HashMap<String, &Lock> = locks.iter().map(|lock| (store.key(&lock.path), lock)).collect();
    let dropped_in = |range: &str| -> Result<Vec<Dropped<'_>>> {
        let mut dropped = Vec::new();
        git.changes(range, &[], &mut |change| {
            if let Some(path) = LockPath::from_git(change.path)
                && let Some(lock) = locks_by_key.get(&store.key(&path))
            {
                dropped.push(Dropped { commit: change.commit, path: change.path.to_vec(), lock });
            }
        })?;
        Ok(dropped)
    };

    let default_branch = git.default_branch()?;
    let (default, drafts): (Vec<&Update>, Vec<&Update>) =
        updates.iter().partition(|update| default_branch.iter().any(|branch| branch.name == update.name));
    let mut paths = Vec::new();
    let mut new_default = default_branch.as_ref().map(|branch| branch.commit.as_str());
    if let [Update { old, new, .. }] = default[..] {
        new_default = new.as_deref();
        if let Some(old) = old {
            let dropped = dropped_in(&range([old], new))?;
            paths.extend(lost_versions(git, &dropped, old, new.as_deref().as_slice())?);
        }
    }

    let old_tips: Vec<GitId> = drafts.iter().filter_map(|update| update.old).collect();
    if old_tips.is_empty() {
        return Ok(paths);
    }
    let remaining = tips_after(git, updates)?;
    // One walk for all refs shows whether any of them needs a walk of its own.
    if dropped_in(&range(old_tips, &remaining))?.is_empty() {
        return Ok(paths);
    }
    for Update { old, new, .. } in drafts {
        let Some(old) = old else { continue };
        let dropped = by_lock_owner(git, dropped_in(&range([old], &remaining))?)?;
        let successors: Vec<&str> = new.as_deref().into_iter().chain(new_default).collect();
        paths.extend(lost_versions(git, &dropped, old, &successors)?);
    }
    Ok(paths)
}

/// What all refs will point to once the push is in.
fn tips_after(git: &Git, updates: &[Update]) -> Result<Vec<GitId>> {
    let updated: HashSet<&str> = updates.iter().map(|update| update.name.as_str()).collect();
    let untouched = git.refs()?.into_iter().filter(|existing| !updated.contains(existing.name.as_str()));
    Ok(untouched.map(|existing| existing.id).chain(updates.iter().filter_map(|update| update.new)).collect())
}

/// git does not record who pushed a commit. But while a lock is held only its owner can push a change to the file, so
/// a commit is theirs if it is newer than the lock, or if its author has their name.
fn by_lock_owner<'a>(git: &Git, mut dropped: Vec<Dropped<'a>>) -> Result<Vec<Dropped<'a>>> {
    if dropped.is_empty() {
        return Ok(dropped);
    }
    let authorship = git.authorship(&lines(dropped.iter().map(|change| change.commit)))?;
    dropped.retain(|Dropped { commit, lock, .. }| {
        authorship.get(commit).is_none_or(|Authorship { committed_at, name, email }| {
            let mailbox = email.split('@').next().unwrap_or_default();
            *committed_at > lock.locked_at.as_second()
                || [name, email, mailbox].iter().any(|author| author.eq_ignore_ascii_case(&lock.owner))
        })
    });
    Ok(dropped)
}

/// The paths at which none of the `successors` has what `old_tip` had.
fn lost_versions(git: &Git, dropped: &[Dropped<'_>], old_tip: &str, successors: &[&str]) -> Result<Vec<Vec<u8>>> {
    let revisions = [&[old_tip], successors].concat();
    let files = dropped.iter().flat_map(|change| revisions.iter().map(|&revision| (revision, &change.path)));
    let versions = git.blobs_at(files)?;
    let mut lost = Vec::new();
    for (change, versions) in dropped.iter().zip(versions.chunks(revisions.len())) {
        if !versions[1..].contains(&versions[0]) {
            lost.push(change.path.clone());
        }
    }
    Ok(lost)
}
