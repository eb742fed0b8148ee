//! The new pointers of a push whose objects the server lacks.

use std::collections::BTreeMap;

use anyhow::Result;

use super::contents::Contents;
use super::linked::{self, Links};
use crate::object::Object;
use crate::repo::links::{GIT_PAST_LFSCONFIG, LinkFile};
use crate::repo::refs::Ref;
use crate::store::Store;
use crate::text::quoted;

const MAX_ADVISED_REFS: usize = 5;
const MAX_ADVISED_OIDS: usize = 100;

/// Returns a line for each, and then the fix.
pub fn reasons(links: Links<'_>, refs: &[Ref], contents: &Contents) -> Result<Vec<String>> {
    let Links { repository, git, .. } = links;
    let (mut missing, mut reasons) = (missing_objects(repository.store()?, contents.new_objects())?, Vec::new());
    if missing.is_empty() {
        return Ok(reasons);
    }
    let tips = Vec::from_iter(refs.iter().map(|pushed| pushed.id.as_str()));
    let lenders = links.named_in(LinkFile::LfsConfig, &tips)?;
    linked::retain_lacking(&mut missing, &lenders)?;
    let mut purges = repository.store()?.purges().all()?;
    for lender in &lenders {
        let records = lender.store()?.expiries().all()?;
        missing.retain(|(object, _)| !records.contains_key(&object.oid));
        purges.extend(lender.store()?.purges().all()?);
    }

    // Nobody can upload a purged object, so it matters only where it breaks a checkout of a tip.
    let purged = Vec::from_iter(missing.extract_if(.., |(object, _)| purges.contains_key(&object.oid)));
    let at_tips = if purged.is_empty() { Default::default() } else { git.objects_at_tips(&tips, &[])? };
    for (Object { oid, .. }, path) in purged.iter().filter_map(|(object, _)| at_tips.get_key_value(object)) {
        reasons.push(format!("{} points to the LFS object {oid}, which was {}", quoted(path), purges[oid].describe()));
    }
    if !reasons.is_empty() {
        reasons.push("delete or replace the file in a new commit".to_owned());
    }

    for (Object { oid, .. }, path) in &missing {
        reasons.push(format!("{} points to the LFS object {oid}, which the server lacks", quoted(path)));
    }
    if !missing.is_empty() {
        let goes_elsewhere = lenders.is_empty() && !git.urls_at(LinkFile::LfsConfig, &tips)?.is_empty();
        // `push --all` would offer the purged objects too, and be refused.
        reasons.push(upload_advice(refs, goes_elsewhere, (!purges.is_empty()).then_some(&missing)));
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
fn upload_advice(refs: &[Ref], may_go_elsewhere: bool, by_oid: Option<&[(Object, String)]>) -> String {
    let (cause, git) = if may_go_elsewhere {
        (".lfsconfig may send the objects to another server; to upload them here, ", GIT_PAST_LFSCONFIG)
    } else {
        ("", "git")
    };
    if let Some(objects) = by_oid {
        let oids: String =
            objects.iter().take(MAX_ADVISED_OIDS).map(|(object, _)| format!(" {}", object.oid)).collect();
        return format!("{cause}run '{git} lfs push --object-id REMOTE{oids}', then push again");
    }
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
