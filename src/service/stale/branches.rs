//! The first rule: another branch has a version of the file that the requested branch has never had.
//!
//! That one condition covers a branch that is merely behind, was merged, squashed or cherry-picked, or has reverted its
//! change. Reading a file's whole history is slow, so two cheaper steps come first and usually leave no candidate.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::Result;

use crate::repo::file_history::{Ancestry, Branch, File, NameTest};
use crate::repo::git::Git;

/// A branch, and what its tip has at the path. That is more than one file only if spellings differ in case or form.
pub struct Tip<'a> {
    pub branch: &'a Branch,
    pub files: Vec<File>,
}

/// What a commit of another branch has inherited from the requested one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Inherited {
    /// The two have no history in common, so they will never be merged.
    Nothing,
    History,
    /// The file too, so that lacking it now means having deleted it.
    File,
}

/// The versions that the requested branch is known to have had.
#[derive(Default)]
struct Known {
    blobs: HashSet<String>,
    has_deleted_it: bool,
    /// Every spelling of the path that has been seen.
    paths: BTreeSet<String>,
}

impl Known {
    fn add(&mut self, files: &[File]) {
        self.blobs.extend(files.iter().map(|file| file.id.clone()));
        self.paths.extend(files.iter().map(|file| file.path.clone()));
    }

    fn covers(&self, tip: &Tip<'_>) -> bool {
        if tip.files.is_empty() {
            return self.has_deleted_it;
        }
        tip.files.iter().all(|file| self.blobs.contains(&file.id))
    }
}

/// Those of the `others` that have a newer version than `requested`, or have deleted the file.
pub fn with_newer_versions<'a>(
    git: &Git,
    path: &[NameTest<'_>],
    requested: &Tip<'_>,
    mut others: Vec<Tip<'a>>,
) -> Result<Vec<Tip<'a>>> {
    // First, the requested branch's tip.
    let mut known = Known { has_deleted_it: requested.files.is_empty(), ..Known::default() };
    known.add(&requested.files);
    others.retain(|other| !known.covers(other));
    if others.is_empty() {
        return Ok(others);
    }

    // Second, the commits at which the others left it.
    let commits: Vec<&str> = others.iter().map(|other| other.branch.commit.as_str()).collect();
    let unmerged = git.ancestry(&commits, &requested.branch.commit)?;
    let forks = fork_points(&unmerged, &commits);
    let mut inherited = HashMap::new();
    for (&fork, files) in forks.iter().zip(git.find_files(&forks, path)?) {
        known.add(&files);
        inherited.insert(fork, if files.is_empty() { Inherited::History } else { Inherited::File });
    }
    for (commit, parents) in &unmerged {
        let from_parents = parents.iter().filter_map(|parent| inherited.get(parent.as_str()).copied()).max();
        inherited.insert(commit, from_parents.unwrap_or(Inherited::Nothing));
    }
    others.retain(|other| {
        let needed = if other.files.is_empty() { Inherited::File } else { Inherited::History };
        inherited[other.branch.commit.as_str()] >= needed && !known.covers(other)
    });
    if others.is_empty() {
        return Ok(others);
    }

    // Last, its whole history.
    let spellings = others.iter().flat_map(|other| &other.files).map(|file| &file.path).chain(&known.paths);
    let changes = git.commits_changing(&requested.branch.commit, &spellings.map(String::as_str).collect())?;
    for files in git.find_files(&changes.iter().map(String::as_str).collect::<Vec<_>>(), path)? {
        known.has_deleted_it |= files.is_empty();
        known.add(&files);
    }
    others.retain(|other| !known.covers(other));
    Ok(others)
}

/// The newest commits of the requested branch that the `tips` lead to. A tip that was merged is one of them itself.
fn fork_points<'a>(unmerged: &'a Ancestry, tips: &[&'a str]) -> Vec<&'a str> {
    let is_unmerged: HashSet<&str> = unmerged.iter().map(|(commit, _)| commit.as_str()).collect();
    let parents = unmerged.iter().flat_map(|(_, parents)| parents).map(String::as_str);
    let forks: BTreeSet<&str> = parents.chain(tips.iter().copied()).filter(|id| !is_unmerged.contains(id)).collect();
    forks.into_iter().collect()
}
