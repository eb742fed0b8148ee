//! A push can make an old version current again without uploading anything: by a revert, or by a new branch or tag on an
//! old commit. That must not leave a tip without its objects.

use std::collections::HashMap;

use anyhow::Result;

use crate::object::Object;
use crate::repo::refs::Update;
use crate::store::Expiry;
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
    let head = git.existing(["HEAD"].into_iter())?;
    old.extend(head.iter().map(String::as_str).filter(|head| !new.contains(head)));

    let paths: HashMap<Object, String> = git.objects_at_tips(&new, &old)?;
    let mut gone = expire::revive(repository.store()?, &paths.keys().copied().collect::<Vec<_>>())?;
    gone.sort_by_key(|(object, _)| &paths[object]);
    let line = |(object, record): &(Object, Expiry)| {
        let date = record.expired_at.strftime("%Y-%m-%d");
        format!("{} needs the LFS object {}, which expired on {date}", quoted(&paths[object]), object.oid)
    };
    Ok(gone.iter().map(line).collect())
}
