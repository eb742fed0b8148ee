//! A push can make an old version current again without uploading anything: by a revert, by a new branch or tag on an
//! old commit, or by pinning an old commit of a submodule. That must not leave a tip without its objects, whether they
//! are in this store or in the one that `.lfsconfig` names.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;

use anyhow::Result;
use jiff::Timestamp;

use super::linked::{self, Links, tips_where};
use crate::access::Caller;
use crate::object::Object;
use crate::repo::git::Git;
use crate::repo::id::{BlobId, CommitId, GitId};
use crate::repo::links::LinkFile;
use crate::repo::refs::{Item, Update};
use crate::repo::tip_walk::{STILL, Tip};
use crate::store::Store;
use crate::text::quoted;
use crate::upkeep::{Repository, expire, former_tips};

/// Logs the tips that the push is about to leave. A failure matters only if some retention goes by time.
pub fn record_former_tips(repository: &Repository<'_>, updates: &[Update]) -> Result<()> {
    let goes_by_time = repository.config.space.earliest_time_of_interest(Timestamp::now()).is_some();
    let git = goes_by_time.then(|| repository.repo.git_in_hook());
    let outcome = former_tips::record(repository.store()?.disk(), updates, git.as_ref());
    if goes_by_time { outcome } else { Ok(()) }
}

/// Claims the objects that the push makes current, and brings the expired ones back from the trash. Returns one line for
/// each that is gone for good.
///
/// Both hooks call this. The second call is for an `expire` whose grace period is shorter than the push.
pub fn revive(repository: &Repository<'_>, pusher: &Caller, updates: &[Update]) -> Result<Vec<String>> {
    if repository.config.space.retention.is_empty() && !repository.may_have_expiries()? {
        return Ok(Vec::new());
    }
    let git = repository.repo.git_in_hook();
    let new: Vec<&str> = updates.iter().filter_map(|update| update.new.as_deref()).collect();
    // What was at a tip already has not expired. The default branch stands in for the old tip of a new ref.
    let mut old: Vec<&str> = updates.iter().filter_map(|update| update.old.as_deref()).collect();
    let default_branch = git.ask(&["symbolic-ref", "--quiet", "HEAD"])?;
    let moves_head = updates.iter().any(|update| Some(&update.name) == default_branch.as_ref());
    let head = if moves_head { Vec::new() } else { git.existing(["HEAD"].into_iter())? };
    old.extend(head.iter().map(GitId::as_str));

    let mut revival = Revival { moves_several_refs: updates.len() > 1, visited: HashSet::new() };
    revival.revive_tips(Links { repository, git: &git, caller: pusher }, &new, &old, None)
}

struct Revival {
    moves_several_refs: bool,
    /// The commits of submodules that have been dealt with, each with its repository.
    visited: HashSet<(PathBuf, GitId)>,
}

impl Revival {
    /// A failure in another repository must not stop the push. gc makes up for it, as long as the trash has the objects.
    ///
    /// A tip without a `.lfsconfig` goes by that of `fallback`.
    fn revive_tips(
        &mut self,
        links: Links<'_>,
        new: &[&str],
        old: &[&str],
        fallback: Option<&str>,
    ) -> Result<Vec<String>> {
        let Links { repository, git, caller } = links;
        let with_fallback: Vec<&str> = new.iter().copied().chain(fallback).collect();
        let lenders = links.named_in(LinkFile::LfsConfig, &with_fallback)?;
        let mut gone = self.revive_in(repository, git, new, old)?;
        for lender in &lenders {
            let [new, old] = with_same_lfsconfig(git, new, old, fallback)?;
            gone.extend(self.revive_in(lender, git, &new, &old).unwrap_or_default());
        }
        let _ = linked::retain_lacking(&mut gone, &lenders);
        let mut lines: BTreeSet<String> = gone.into_iter().map(|(_, line)| line).collect();

        let submodules = links.named_in(LinkFile::GitModules, new)?;
        let pins = if submodules.is_empty() { Vec::new() } else { new_gitlinks(git, new, old)? };
        for submodule in submodules.iter().filter(|_| !pins.is_empty()) {
            let gone = self.revive_pinned(submodule, caller, &pins).unwrap_or_default();
            lines.extend(gone.iter().map(|line| format!("in the submodule {}, {line}", submodule.repo.name)));
        }
        Ok(lines.into_iter().collect())
    }

    fn revive_pinned(&mut self, submodule: &Repository<'_>, caller: &Caller, pins: &[CommitId]) -> Result<Vec<String>> {
        let git = submodule.repo.git();
        let mut commits = git.existing(pins.iter().map(CommitId::as_str))?;
        commits.retain(|commit| self.visited.insert((submodule.repo.dir.clone(), *commit)));
        if commits.is_empty() {
            return Ok(Vec::new());
        }
        let head = git.existing(["HEAD"].into_iter())?;
        let [new, old] = [&commits, &head].map(|ids| ids.iter().map(GitId::as_str).collect::<Vec<_>>());
        // While a new submodule is checked out, git-lfs still finds the `.lfsconfig` of its default branch.
        self.revive_tips(Links { repository: submodule, git: &git, caller }, &new, &old, Some("HEAD"))
    }

    /// `git` reads the tips, and `holder` has the store. Returns each object that is no longer in the trash, with its line.
    fn revive_in(
        &self,
        holder: &Repository<'_>,
        git: &Git,
        new: &[&str],
        old: &[&str],
    ) -> Result<Vec<(Object, String)>> {
        if !holder.may_have_expiries()? {
            return Ok(Vec::new());
        }
        let store = holder.store()?;
        if self.moves_several_refs {
            revive_handed_over(store, git, new)?;
        }
        let paths = git.objects_at_tips(new, old)?;
        let mut gone = Vec::new();
        for (object, record) in expire::revive(store, &paths.keys().copied().collect::<Vec<_>>())? {
            let (path, date) = (quoted(&paths[&object]), record.date());
            gone.push((object, format!("{path} needs the LFS object {}, which expired on {date}", object.oid)));
        }
        Ok(gone)
    }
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

/// The new tips that have a `.lfsconfig`, and the old ones that have the same. Only those were served by the same store.
fn with_same_lfsconfig<'a>(
    git: &Git,
    new: &[&'a str],
    old: &[&'a str],
    fallback: Option<&str>,
) -> Result<[Vec<&'a str>; 2]> {
    let tips = new.iter().chain(old).copied().chain(fallback);
    let mut blobs = git.blobs_at(tips.map(|tip| (tip, LinkFile::LfsConfig.path())))?;
    let default = fallback.and_then(|_| blobs.pop().flatten());
    blobs.iter_mut().filter(|blob| blob.is_none()).for_each(|blob| *blob = default);
    let (at_new, at_old) = blobs.split_at(new.len());
    let is_wanted = |blob: &Option<BlobId>| blob.is_some() && at_new.contains(blob);
    Ok([tips_where(new, at_new, is_wanted), tips_where(old, at_old, is_wanted)])
}

/// The commits that the new tips pin and the old ones do not.
fn new_gitlinks(git: &Git, new: &[&str], old: &[&str]) -> Result<Vec<CommitId>> {
    let tip = |id: &&str| Ok(Tip { id: GitId::parse(id)?, ref_name: String::new(), until: STILL });
    let (mut before, mut after) = (BTreeSet::new(), BTreeSet::new());
    git.walk_tips(&old.iter().chain(new).map(tip).collect::<Result<Vec<_>>>()?, &mut |tip, _, item| {
        if let Item::Gitlink(commit) = item {
            if old.contains(&tip.id.as_str()) { &mut before } else { &mut after }.insert(commit);
        }
    })?;
    Ok(after.difference(&before).copied().collect())
}
