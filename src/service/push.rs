//! What a push may do, and what follows from it.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;

use super::error::Error;
use super::locks::held_by;
use super::{Session, discarded};
use crate::repo::git::Git;
use crate::repo::history::{Change, Ref, Update};
use crate::repo::pointer;
use crate::store::{Lock, LockPath};
use crate::text::quoted;

/// Leaves out the commits that the server has.
const NEW: [&str; 2] = ["--not", "--all"];

const MAX_ADVISED_REFS: usize = 5;

impl Session {
    /// The reasons to refuse a push, one to a line; none if it may go in.
    pub fn check_push(&self, updates: &[Update]) -> Result<Vec<String>> {
        let git = self.repo.git_in_hook();
        let tips: String =
            updates.iter().filter_map(|update| update.new.as_deref()).flat_map(|tip| [tip, "\n"]).collect();
        let (mut paths, mut blobs) = (BTreeSet::new(), HashMap::new());
        git.changes(&tips, &NEW, &mut |Change { path, blob, .. }| {
            blobs.extend(blob.map(|blob| (blob.to_owned(), path.to_vec())));
            paths.insert(path.to_vec());
        })?;
        let new_refs: Vec<Ref> = updates.iter().filter_map(Update::new_ref).collect();
        git.files_outside_commits(&new_refs, &mut |_, blob, path| {
            blobs.insert(blob.to_owned(), path.to_vec());
        })?;
        let mut theirs = self.all_locks()?;
        theirs.retain(|lock| !self.owns(lock));
        if !theirs.is_empty() {
            paths.extend(overruled(&git, &tips)?);
            paths.extend(discarded::locked_paths(&git, updates, self.store()?, &theirs)?);
        }
        let mut reasons: Vec<_> = self.on_paths(theirs, &paths)?.iter().map(held_by).collect();
        if !reasons.is_empty() {
            reasons.push("ask the owner to run 'git lfs unlock', or leave those files as they were".to_owned());
        }

        // git-lfs never uploads the empty object.
        let pointers = pointer::among(&git, blobs.keys())?.into_iter().filter(|(_, object)| object.size > 0);
        let needed: BTreeMap<_, _> = pointers.map(|(blob, object)| (object, &blobs[&blob])).collect();
        if !needed.is_empty() {
            // A claim, so that a gc that cannot yet see these commits keeps their objects.
            let present = self.store()?.objects().claim(&needed.keys().copied().collect::<Vec<_>>())?;
            let before = reasons.len();
            for ((object, path), _) in needed.iter().zip(present).filter(|(_, present)| !present) {
                let path = quoted(&String::from_utf8_lossy(path));
                reasons.push(format!("{path} points to the LFS object {}, which the server lacks", object.oid));
            }
            if reasons.len() > before {
                reasons.push(upload_advice(&new_refs));
            }
        }
        if let Some(first) = reasons.first() {
            self.refusal("push", Error::forbidden(first));
        }
        Ok(reasons)
    }

    /// With `locks.releaseOnPush`, releases the pusher's locks on the files that reached the default branch.
    pub fn release_after_push(&self, updates: &[Update]) -> Result<Vec<Lock>> {
        if !self.config.locks.release_on_push {
            return Ok(Vec::new());
        }
        let git = self.repo.git_in_hook();
        let default_branch = git.ask(&["symbolic-ref", "--quiet", "HEAD"])?;
        let Some(Update { old, new: Some(new), .. }) =
            updates.iter().find(|u| Some(&u.name) == default_branch.as_ref())
        else {
            return Ok(Vec::new());
        };
        let range = old.as_ref().map_or(format!("{new}\n"), |old| format!("{new}\n^{old}\n"));
        let mut paths = BTreeSet::new();
        git.changes(&range, &[], &mut |change| paths.extend([change.path.to_vec()]))?;
        let own = self.all_locks()?.into_iter().filter(|lock| self.owns(lock)).collect();
        Ok(self.release(&self.on_paths(own, &paths)?)?)
    }

    fn on_paths(&self, mut locks: Vec<Lock>, paths: &BTreeSet<Vec<u8>>) -> Result<Vec<Lock>> {
        let store = self.store()?;
        let keys: BTreeSet<_> =
            paths.iter().filter_map(|path| lockable(path)).map(|path| store.locks().key(&path)).collect();
        locks.retain(|lock| keys.contains(&store.locks().key(&lock.path)));
        Ok(locks)
    }
}

/// One command for each ref, because git-lfs cannot upload for two refs in one command over SSH.
fn upload_advice(refs: &[Ref]) -> String {
    let command = |pushed: &Ref| {
        let name = pushed.name.strip_prefix("refs/heads/").or_else(|| pushed.name.strip_prefix("refs/tags/"));
        format!("'git lfs push --all REMOTE {}'", name.unwrap_or(&pushed.id))
    };
    let mut commands: Vec<String> = refs.iter().take(MAX_ADVISED_REFS).map(command).collect();
    if refs.len() > MAX_ADVISED_REFS {
        commands.push("the same for each other ref".to_owned());
    }
    format!("run {}, then push again", commands.join(" and "))
}

fn lockable(path: &[u8]) -> Option<LockPath> {
    LockPath::parse(str::from_utf8(path).ok()?).ok()
}

/// The paths where a new merge throws one side's work away. Taking the default branch's version does not
/// count, since that is how one gives way to the owner of a lock.
fn overruled(git: &Git<'_>, tips: &str) -> Result<Vec<Vec<u8>>> {
    let mut dropped = Vec::new();
    git.dropped_by_merges(tips, &NEW, &mut |change| {
        dropped.extend(lockable(change.path).map(|path| (path.to_string(), change.before.map(str::to_owned))));
    })?;
    let current = git.blobs_at(dropped.iter().map(|(path, _)| ("HEAD", path.as_str())))?;
    let differs = dropped.into_iter().zip(current).filter(|((_, merged), current)| merged != current);
    Ok(differs.map(|((path, _), _)| path.into_bytes()).collect())
}
