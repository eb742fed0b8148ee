//! The check before a push: it must not touch another user's locked file, bring a plain file that belongs in LFS, or
//! point to an object that is missing.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde_json::json;

use super::contents::Contents;
use super::{discarded, expired, linked, merges, plain_files};
use crate::access::Caller;
use crate::object::Object;
use crate::repo::links::{GIT_PAST_LFSCONFIG, LinkFile};
use crate::repo::refs::{Ref, Update};
use crate::service::auditing::record_refusal;
use crate::service::error::Error;
use crate::service::locks::held_by;
use crate::store::Store;
use crate::text::quoted;
use crate::upkeep::Repository;

const MAX_ADVISED_REFS: usize = 5;

/// Returns the reasons to refuse a push, each kind followed by its fix. The push may go in if there are none.
pub fn check(repository: &Repository<'_>, pusher: &Caller, updates: &[Update]) -> Result<Vec<String>> {
    let git = repository.repo.git_in_hook();
    let new_refs: Vec<Ref> = updates.iter().filter_map(Update::new_ref).collect();
    let tips: String = new_refs.iter().flat_map(|pushed| [&pushed.id, "\n"]).collect();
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

    reasons.extend(
        plain_files::Check { rules: &repository.config.push, git: &git, refs: &new_refs, contents: &contents }
            .reasons()?,
    );

    let gone = expired::revive(repository, pusher, updates)?;
    if !gone.is_empty() {
        reasons.extend(gone);
        let advice = "upload each with 'git lfs push --object-id REMOTE OID' if you have it; or else merge a \
                      branch that has a newer version, or delete or replace the file in a new commit";
        reasons.push(advice.to_owned());
    }
    let tips: Vec<&str> = tips.lines().collect();
    let mut missing = missing_objects(repository.store()?, contents.new_objects())?;
    if !missing.is_empty() {
        let lenders = linked::named_in(repository, pusher, &git, LinkFile::LfsConfig, &tips)?;
        linked::retain_lacking(&mut missing, |(object, _)| *object, &lenders)?;
        for lender in &lenders {
            let records = lender.store()?.expiries().all()?;
            missing.retain(|(object, _)| !records.contains_key(&object.oid));
        }
        let describe = |(object, path): &(Object, String)| {
            format!("{} points to the LFS object {}, which the server lacks", quoted(path), object.oid)
        };
        reasons.extend(missing.iter().map(describe));
        if !missing.is_empty() {
            let goes_elsewhere = lenders.is_empty() && !git.urls_at(LinkFile::LfsConfig, &tips)?.is_empty();
            reasons.push(upload_advice(&new_refs, goes_elsewhere));
        }
    }
    if reasons.is_empty() && (contents.has_merge() || changed_paths.contains(LinkFile::LfsConfig.path().as_bytes())) {
        reasons = linked::left_behind(repository, pusher, &git, &tips, &contents.bases())?;
    }
    if let Some(first) = reasons.first() {
        let name = Some(repository.repo.name.as_str());
        let fields = json!({"refs": Vec::from_iter(updates.iter().map(|update| &update.name))});
        record_refusal(repository.config, repository.actor, name, "push", Error::forbidden(first), fields);
    }
    Ok(reasons)
}

/// Those of the objects that the store lacks. Each comes with a path.
fn missing_objects(store: &Store, paths: BTreeMap<Object, &[u8]>) -> Result<Vec<(Object, String)>> {
    if paths.is_empty() {
        return Ok(Vec::new());
    }
    // This is a claim, so that a gc which cannot see these commits yet keeps their objects.
    let stored = store.objects().claim(&paths.keys().copied().collect::<Vec<_>>())?;
    let mut missing = Vec::new();
    for ((object, path), is_stored) in paths.into_iter().zip(stored) {
        // An expired object matters only at a tip, which has a check of its own.
        if !is_stored && store.expiries().find(object.oid)?.is_none() {
            missing.push((object, String::from_utf8_lossy(path).into_owned()));
        }
    }
    Ok(missing)
}

/// One command for each ref, because git-lfs before 3.8 cannot upload for two refs in one command over SSH.
fn upload_advice(refs: &[Ref], may_go_elsewhere: bool) -> String {
    let (cause, git) = if may_go_elsewhere {
        (".lfsconfig may send the objects to another server; to upload them here, ", GIT_PAST_LFSCONFIG)
    } else {
        ("", "git")
    };
    let command = |pushed: &Ref| {
        let name = pushed.name.strip_prefix("refs/heads/").or_else(|| pushed.name.strip_prefix("refs/tags/"));
        format!("'{git} lfs push --all REMOTE {}'", name.unwrap_or(&pushed.id))
    };
    let mut commands: Vec<String> = refs.iter().take(MAX_ADVISED_REFS).map(command).collect();
    if refs.len() > MAX_ADVISED_REFS {
        commands.push("the same for each other ref".to_owned());
    }
    let why_several = if refs.len() > 1 { " (git-lfs before 3.8 can take only one ref at a time)" } else { "" };
    format!("{cause}run {}{why_several}, then push again", commands.join(" and "))
}
