//! The check before a push: it must not touch another user's locked file, bring a plain file that belongs in LFS, or
//! point to an object that is missing.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::json;

use super::contents::Contents;
use super::linked::{self, Links};
use super::{discarded, expired, merges, missing, plain_files};
use crate::access::Caller;
use crate::repo::id::{CommitId, lines};
use crate::repo::links::LinkFile;
use crate::repo::refs::{Ref, Update};
use crate::service::auditing::record_refusal;
use crate::service::error::Error;
use crate::service::locks::held_by;
use crate::upkeep::Repository;

/// Returns the reasons to refuse a push, each kind followed by its fix. The push may go in if there are none.
pub fn check(repository: &Repository<'_>, pusher: &Caller, updates: &[Update]) -> Result<Vec<String>> {
    let git = repository.repo.git_in_hook();
    let new_refs: Vec<Ref> = updates.iter().filter_map(Update::new_ref).collect();
    let tips = lines(new_refs.iter().map(|pushed| pushed.id));
    let contents = Contents::read(&git, &new_refs, &tips)?;
    let mut changed_paths: BTreeSet<Vec<u8>> = contents.changes.iter().map(|change| change.path.clone()).collect();

    let locks = repository.store()?.locks();
    let mut others_locks = locks.all()?;
    others_locks.retain(|lock| lock.owner != repository.actor);
    if !others_locks.is_empty() {
        changed_paths.extend(merges::paths_with_dropped_work(&git, &tips)?);
        changed_paths.extend(discarded::locked_paths(&git, updates, &locks, &others_locks)?);
    }
    let mut reasons: Vec<String> = locks.on_paths(others_locks, &changed_paths).iter().map(held_by).collect();
    if !reasons.is_empty() {
        reasons.push("ask the owner to run 'git lfs unlock', or leave those files as they were".to_owned());
    }

    let check = plain_files::Check { rules: &repository.config.push, git: &git, refs: &new_refs, contents: &contents };
    reasons.extend(check.reasons()?);

    let gone = expired::revive(repository, pusher, updates)?;
    if !gone.is_empty() {
        reasons.extend(gone);
        let advice = "upload each with 'git lfs push --object-id REMOTE OID' if you have it; or else merge a \
                      branch that has a newer version, or delete or replace the file in a new commit";
        reasons.push(advice.to_owned());
    }
    let links = Links { repository, git: &git, caller: pusher };
    reasons.extend(missing::reasons(links, &new_refs, &contents)?);
    if reasons.is_empty()
        && (contents.commits.has_merge() || changed_paths.contains(LinkFile::LfsConfig.path().as_bytes()))
    {
        let bases = contents.commits.bases();
        let bases = Vec::from_iter(bases.iter().map(CommitId::as_str));
        reasons = linked::left_behind(links, &Vec::from_iter(tips.lines()), &bases)?;
    }
    if let Some(first) = reasons.first() {
        let name = Some(repository.repo.name.as_str());
        let fields = json!({"refs": Vec::from_iter(updates.iter().map(|update| &update.name))});
        record_refusal(repository.config, repository.actor, name, "push", Error::forbidden(first), fields);
    }
    Ok(reasons)
}
