//! Saving a repository's refs and git objects.

use anyhow::Result;

use crate::object::Object;
use crate::repo::git::Git;
use crate::repo::id::{GitId, lines, range};
use crate::repo::{Repo, pointer};
use crate::upkeep::backup::directory::lift_write_error;
use crate::upkeep::backup::packs::Packs;
use crate::upkeep::backup::refs::{Refs, SymbolicRefs};
use crate::upkeep::backup::saved::Saved;

/// How far back to look for commits that the pool has already.
const RECENT_COMMITS: &str = "--max-count=10000";

/// Refs whose objects are all in the pool.
pub struct History {
    pub refs: Refs,
    pub symbolic_refs: SymbolicRefs,
    /// The objects that it points to, in order. git-lfs never uploads the empty one, so that is left out.
    pub pointers: Vec<Object>,
    pub faults: Vec<String>,
}

/// `packs_are_intact` says whether the pool still has the packs that it had at the `previous` backup.
pub fn save(packs: Packs<'_>, repo: &Repo, previous: Option<&Saved>, packs_are_intact: bool) -> Result<History> {
    let (mut refs, symbolic_refs, mut faults) = Refs::of(repo)?;
    let earlier = previous.and_then(|saved| Refs::from_tree(&saved.tree).ok()).unwrap_or_default();
    // A ref that cannot be saved keeps its place of the last snapshot. That is better than losing the branch.
    for (name, id) in &earlier.ids {
        if faults.iter().any(|warning| warning.ends_with(&format!(" {}", String::from_utf8_lossy(name)))) {
            refs.ids.insert(name.clone(), id.clone());
        }
    }
    if let Some(Ok(pointers)) = previous.filter(|_| packs_are_intact && refs == earlier).map(Saved::pointers) {
        return Ok(History { refs, symbolic_refs, pointers, faults });
    }
    let source = repo.git().with_little_memory();
    let pointers = match copy(packs, &source, &refs)? {
        Ok(pointers) => pointers,
        Err(_) => {
            let all: Vec<_> = refs.ids.clone().into_iter().collect();
            for (name, cause) in broken_refs(packs, &source, &refs, &all)? {
                let shown = String::from_utf8_lossy(&name).into_owned();
                refs.ids.remove(&name);
                let fallback = earlier.ids.get(&name).map(|id| (name, id.clone()));
                let fallback = fallback.filter(|old| pointers_in_pool(packs, &refs.with_only([old.clone()])).is_ok());
                let fate = if fallback.is_some() { "is saved as it was in the last snapshot" } else { "was not saved" };
                faults.push(format!("{shown} {fate}: {cause:#}"));
                refs.ids.extend(fallback);
            }
            copy(packs, &source, &refs)??
        }
    };
    Ok(History { refs, symbolic_refs, pointers, faults })
}

/// Copies what the pool lacks of a history, and returns its pointers. The outer error is the backup's, and the inner one
/// the repository's.
fn copy(packs: Packs<'_>, source: &Git, refs: &Refs) -> Result<Result<Vec<Object>>> {
    let attempt = |trusts_pool: bool| {
        let (view, tips) = (packs.view_to_write(refs)?, refs.tips());
        let mut pooled = if trusts_pool { view.git.existing(tips.iter().copied())? } else { Vec::new() };
        let new = lines(tips.iter().copied().filter(|tip| pooled.binary_search_by(|id| id.as_str().cmp(tip)).is_err()));
        if !new.is_empty() {
            if trusts_pool {
                let recent = source.output(&["rev-list", "--stdin", RECENT_COMMITS], &new)?;
                pooled = source.existing(pooled.iter().map(GitId::as_str))?;
                pooled.extend(view.git.existing(recent.lines())?);
            }
            packs.receive(source, &range(new.lines(), pooled), &view)?;
        }
        let pointers = pointers_of(&view.git)?;
        packs.adopt(&view).map(|_| pointers)
    };
    // The pool may have a commit without its history, as from a shallow repository or after a pack was set aside.
    let first = lift_write_error(attempt(true))?;
    lift_write_error(first.or_else(|_| attempt(false)))
}

/// Finds the refs that cannot be copied, by halving, and copies the others.
fn broken_refs(
    packs: Packs<'_>,
    source: &Git,
    refs: &Refs,
    suspects: &[(Vec<u8>, String)],
) -> Result<Vec<(Vec<u8>, anyhow::Error)>> {
    let Err(cause) = copy(packs, source, &refs.with_only(suspects.to_vec()))? else { return Ok(Vec::new()) };
    match suspects {
        [] => Err(cause),
        [(name, _)] => Ok(vec![(name.clone(), cause)]),
        _ => {
            let (first, second) = suspects.split_at(suspects.len() / 2);
            let mut broken = broken_refs(packs, source, refs, first)?;
            broken.extend(broken_refs(packs, source, refs, second)?);
            Ok(broken)
        }
    }
}

fn pointers_in_pool(packs: Packs<'_>, refs: &Refs) -> Result<Vec<Object>> {
    pointers_of(&packs.view_to_write(refs)?.git)
}

/// This walks all of the history, so it fails unless that is complete.
fn pointers_of(git: &Git) -> Result<Vec<Object>> {
    let mut objects = Vec::new();
    pointer::visit_reachable(git, &mut |_, object| objects.extend((object.size > 0).then_some(object)))?;
    objects.sort_unstable();
    objects.dedup();
    Ok(objects)
}
