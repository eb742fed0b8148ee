//! A push can make an old version current again without uploading anything: by a revert, or by a new branch or tag on an
//! old commit. That must not leave a tip without its objects.

use std::collections::HashMap;

use anyhow::Result;

use crate::expiry::Expiry;
use crate::object::Object;
use crate::repo::git::Git;
use crate::repo::refs::Update;
use crate::store::Store;
use crate::text::quoted;
use crate::upkeep::{Repository, expire};

/// Claims the objects that the push makes current, and brings the expired ones back from the trash. Returns one line for
/// each that is gone for good.
///
/// Both hooks call this. The second call is for an `expire` whose grace period is shorter than the push.
pub fn revive(repository: &Repository<'_>, updates: &[Update]) -> Result<Vec<String>> {
    if !repository.may_have_expiries()? {
        return Ok(Vec::new());
    }
    let git = repository.repo.git_in_hook();
    let new: Vec<&str> = updates.iter().filter_map(|update| update.new.as_deref()).collect();
    // What was at a tip already has not expired. The default branch stands in for the old tip of a new ref.
    let mut old: Vec<&str> = updates.iter().filter_map(|update| update.old.as_deref()).collect();
    let default_branch = git.ask(&["symbolic-ref", "--quiet", "HEAD"])?;
    let moves_head = updates.iter().any(|update| Some(&update.name) == default_branch.as_ref());
    let head = if moves_head { Vec::new() } else { git.existing(["HEAD"].into_iter())? };
    old.extend(head.iter().map(String::as_str));

    let store = repository.store()?;
    if updates.len() > 1 {
        revive_handed_over(store, &git, &new)?;
    }
    let paths: HashMap<Object, String> = git.objects_at_tips(&new, &old)?;
    let mut gone = expire::revive(store, &paths.keys().copied().collect::<Vec<_>>())?;
    gone.sort_by_key(|(object, _)| &paths[object]);
    let line = |(object, record): &(Object, Expiry)| {
        let date = record.date();
        format!("{} needs the LFS object {}, which expired on {date}", quoted(&paths[object]), object.oid)
    };
    Ok(gone.iter().map(line).collect())
}

/// git updates the refs of a push one by one. So an object that leaves one tip and comes to another is at neither for a
/// while, and can expire just then.
fn revive_handed_over(store: &Store, git: &Git, new_tips: &[&str]) -> Result<()> {
    let records = store.expiries().all()?;
    if records.is_empty() {
        return Ok(());
    }
    let at_tips = git.objects_at_tips(new_tips, &[])?.into_keys();
    let expired: Vec<Object> = at_tips.filter(|object| records.contains_key(&object.oid)).collect();
    expire::revive(store, &expired).map(drop)
}
