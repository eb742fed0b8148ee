//! The first rule: since another branch parted from the requested one, it has got a version that this one has not had.
//!
//! That one condition covers a branch that is merely behind, was merged, squashed or cherry-picked, or has reverted its
//! change. Searching history for a file's changes is slow, so two cheaper steps come first and usually leave no candidate.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::Result;

use super::versions::{Tip, Version, Versions};
use crate::repo::file_history::Ancestry;
use crate::repo::id::CommitId;

/// Another branch, and its *fork points*: the commits of the requested branch that it has started from or merged.
struct Candidate<'a> {
    tip: &'a Tip<'a>,
    forks: Vec<CommitId>,
}

/// Those of the `tips` that have a newer version than `requested`, or have deleted the file. The last to change it is first.
pub fn with_newer_versions<'a>(
    versions: &Versions<'_>,
    requested: &Tip<'_>,
    tips: &'a [Tip<'a>],
) -> Result<Vec<&'a Tip<'a>>> {
    // First, the tips.
    let differs = |tip: &&Tip<'_>| tip.version != requested.version;
    if !tips.iter().any(|tip| differs(&tip)) {
        return Ok(Vec::new());
    }

    // Second, the fork points. A branch that has none will never be merged.
    let (git, head) = (versions.git, requested.branch.commit);
    let unmerged = git.ancestry(&tips.iter().map(commit).collect::<Vec<_>>(), Some(head))?;
    let with_forks = |tip| {
        let forks = unmerged.reachable_from([commit(tip)]).into_iter().filter(|&id| !unmerged.contains(id));
        Candidate { tip, forks: forks.collect() }
    };
    let mut candidates: Vec<Candidate<'_>> = tips.iter().map(with_forks).collect();
    let forks = all_forks(&candidates);
    let at_fork: HashMap<CommitId, Version> = forks.iter().copied().zip(versions.at(&forks)?).collect();
    candidates.retain(|other| other.forks.iter().any(|fork| at_fork[fork] != other.tip.version));
    let changed: Vec<&Tip<'_>> = candidates.iter().map(|other| other.tip).collect();
    candidates.retain(|other| differs(&other.tip));
    if candidates.is_empty() {
        return Ok(Vec::new());
    }

    // Last, all that has happened to the file since the first of them parted.
    let start = git.common_ancestor(&all_forks(&candidates))?;
    let history = git.ancestry(&[head], start)?;
    let ends: Vec<CommitId> = candidates.iter().map(|other| commit(other.tip)).chain([head]).collect();
    let changes = git.commits_changing(&ends, start, &versions.pathspecs())?;
    let (own_changes, other_changes): (Vec<CommitId>, Vec<CommitId>) =
        changes.into_iter().partition(|&id| history.contains(id));
    let own_versions: Vec<(CommitId, Version)> = own_changes.iter().copied().zip(versions.at(&own_changes)?).collect();
    candidates.retain(|Candidate { tip, forks }| {
        let before_parting = history.reachable_from(forks.iter().flat_map(|&fork| history.parents(fork)).copied());
        let at_parting = forks.iter().map(|fork| (fork, &at_fork[fork]));
        let mut since_parting = at_parting.chain(own_versions.iter().map(|(id, version)| (id, version)));
        !since_parting.any(|(id, version)| *version == tip.version && !before_parting.contains(id))
    });
    Ok(unsettled(candidates.iter().map(|other| other.tip).collect(), &changed, &unmerged, &other_changes))
}

/// Leaves out each branch whose changes have all reached one whose own version was taken over, as when a branch that was
/// made from it has been squashed. Those are the `changed` ones that are not `newer`. Sorts the rest as `changes` is.
fn unsettled<'a>(
    newer: Vec<&'a Tip<'a>>,
    changed: &[&Tip<'_>],
    unmerged: &Ancestry,
    changes: &[CommitId],
) -> Vec<&'a Tip<'a>> {
    let is_newer: HashSet<CommitId> = newer.iter().copied().map(commit).collect();
    let settled = unmerged.reachable_from(changed.iter().copied().map(commit).filter(|id| !is_newer.contains(id)));
    let with_rank = |tip: &'a Tip<'a>| {
        let reached = unmerged.reachable_from([commit(tip)]);
        // git does not list a merge that has only kept the branch's old version.
        let is_listed = changes.iter().any(|id| reached.contains(id));
        let rank = changes.iter().position(|id| reached.contains(id) && !settled.contains(id));
        (rank.is_some() || !is_listed).then_some((rank, tip))
    };
    let mut ranked: Vec<_> = newer.into_iter().filter_map(with_rank).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, tip)| tip).collect()
}

fn commit(tip: &Tip<'_>) -> CommitId {
    tip.branch.commit
}

fn all_forks(candidates: &[Candidate<'_>]) -> Vec<CommitId> {
    BTreeSet::from_iter(candidates.iter().flat_map(|other| other.forks.iter().copied())).into_iter().collect()
}
