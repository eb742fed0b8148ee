//! What many commits have at one path, with a number of git processes that does not depend on how many they are.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Context, Result};

use super::git::Git;
use super::id::{BlobId, CommitId, lines, range};
use crate::text::hex;

/// A branch, and its tip.
#[derive(Clone, PartialEq)]
pub struct Branch {
    /// With `refs/heads/`.
    pub name: String,
    pub commit: CommitId,
    pub is_default: bool,
}

impl Branch {
    pub fn short_name(&self) -> &str {
        self.name.trim_start_matches("refs/heads/")
    }
}

/// A file in a commit.
pub struct File {
    /// As that commit spells it.
    pub path: String,
    pub id: BlobId,
}

/// Some commits, each with its parents.
pub struct Ancestry(HashMap<CommitId, Vec<CommitId>>);

impl Ancestry {
    /// Reads the output of `git rev-list --parents`.
    pub fn parse(listing: &str) -> Result<Self> {
        let parse = |line: &str| {
            let mut ids = line.split(' ').map(CommitId::parse).collect::<Result<Vec<_>>>()?;
            Ok((ids.remove(0), ids))
        };
        listing.lines().map(parse).collect::<Result<_>>().map(Self)
    }

    pub fn contains(&self, commit: CommitId) -> bool {
        self.0.contains_key(&commit)
    }

    /// A commit that this does not contain counts as having none.
    pub fn parents(&self, commit: CommitId) -> &[CommitId] {
        self.0.get(&commit).map_or(&[], Vec::as_slice)
    }

    /// The `tips` and their ancestors, as far as the first ones that this does not contain.
    pub fn reachable_from(&self, tips: impl IntoIterator<Item = CommitId>) -> HashSet<CommitId> {
        let (mut reached, mut pending) = (HashSet::new(), Vec::from_iter(tips));
        while let Some(commit) = pending.pop() {
            if reached.insert(commit) {
                pending.extend(self.parents(commit));
            }
        }
        reached
    }

    pub fn has_merge(&self) -> bool {
        self.0.values().any(|parents| parents.len() > 1)
    }

    /// The other commits that these build on, in order.
    pub fn bases(&self) -> Vec<CommitId> {
        let others = self.0.values().flatten().copied().filter(|&parent| !self.contains(parent));
        Vec::from_iter(BTreeSet::from_iter(others))
    }

    /// Those that no other of these builds on, in order.
    pub fn heads(&self) -> Vec<CommitId> {
        let built_on: BTreeSet<&CommitId> = self.0.values().flatten().collect();
        BTreeSet::from_iter(self.0.keys()).difference(&built_on).map(|commit| **commit).collect()
    }
}

/// The last commit that changed a file.
pub struct LastChange {
    pub commit: CommitId,
    pub author: String,
}

/// Says whether a name in a tree is one spelling of a part of the wanted path.
pub type NameTest<'a> = Box<dyn Fn(&[u8]) -> bool + 'a>;

impl Git {
    /// Sorted by name.
    pub fn branches(&self) -> Result<Vec<Branch>> {
        let listing =
            self.lossy_output(&["for-each-ref", "--format=%(objectname) %(HEAD) %(refname)", "refs/heads"])?;
        let parse = |line: &str| {
            let (commit, rest) = line.split_once(' ')?;
            Some(Branch {
                name: rest.get(2..)?.to_owned(),
                commit: CommitId::parse(commit).ok()?,
                is_default: rest.starts_with('*'),
            })
        };
        let branches = listing.lines().map(|line| parse(line).context("git for-each-ref stopped half-way"));
        let mut branches: Vec<Branch> = branches.collect::<Result<_>>()?;
        // `git init --bare` may have pointed HEAD at a branch that the team has never pushed.
        let named = |name: &str| branches.iter().position(|branch| branch.short_name() == name);
        let stand_in = named("main").or(named("master")).or((branches.len() == 1).then_some(0));
        if let Some(index) = stand_in.filter(|_| branches.iter().all(|branch| !branch.is_default)) {
            branches[index].is_default = true;
        }
        Ok(branches)
    }

    /// The one that HEAD names, or else `main`, `master` or the only one.
    pub fn default_branch(&self) -> Result<Option<Branch>> {
        Ok(self.branches()?.into_iter().find(|branch| branch.is_default))
    }

    /// The files that each commit has at a path, which is given as one test for each of its parts. git itself can only
    /// look for one spelling, so we read the trees, one level of all commits at a time.
    pub fn find_files(&self, commits: &[CommitId], parts: &[NameTest<'_>]) -> Result<Vec<Vec<File>>> {
        // For each commit, the paths so far, each with what git calls the tree or the file there.
        let mut found =
            Vec::from_iter(commits.iter().map(|commit| vec![(String::new(), format!("{commit}^{{tree}}"))]));
        for (depth, is_wanted) in parts.iter().enumerate() {
            let trees: BTreeSet<String> = found.iter().flatten().map(|(_, tree)| tree.clone()).collect();
            if trees.is_empty() {
                break;
            }
            let wants_directory = depth + 1 < parts.len();
            let mut matches = Vec::with_capacity(trees.len());
            self.read_objects(&lines(&trees), &mut |id, tree| {
                let wanted = tree_entries(tree, id.len() / 2)
                    .filter(|entry| entry.is_directory == wants_directory && is_wanted(entry.name))
                    .map(|entry| (String::from_utf8_lossy(entry.name).into_owned(), hex(entry.id)));
                matches.push(wanted.collect::<Vec<_>>());
                Ok(())
            })?;
            let by_tree: HashMap<&String, _> = trees.iter().zip(matches).collect();
            let separator = if depth == 0 { "" } else { "/" };
            for paths in &mut found {
                let mut deeper = Vec::new();
                for (directory, tree) in paths.iter() {
                    deeper.extend(
                        by_tree[tree].iter().map(|(name, id)| (format!("{directory}{separator}{name}"), id.clone())),
                    );
                }
                *paths = deeper;
            }
        }
        let file = |(path, id): (String, String)| Ok(File { path, id: BlobId::parse(&id)? });
        found.into_iter().map(|paths| paths.into_iter().map(file).collect()).collect()
    }

    /// The commits that `tips` lead to and `excluded` does not.
    pub fn ancestry(&self, tips: &[CommitId], excluded: Option<CommitId>) -> Result<Ancestry> {
        Ancestry::parse(&self.output(&["rev-list", "--stdin", "--parents"], &range(tips, excluded))?)
    }

    pub fn common_ancestor(&self, commits: &[CommitId]) -> Result<Option<CommitId>> {
        if let [only] = commits {
            return Ok(Some(*only));
        }
        let args = Vec::from_iter(["merge-base", "--octopus"].into_iter().chain(commits.iter().map(CommitId::as_str)));
        self.ask(&args)?.as_deref().map(CommitId::parse).transpose()
    }

    /// Those commits of `ancestry` that change any of the paths, on whichever side of a merge. The newest is first.
    pub fn commits_changing(
        &self,
        tips: &[CommitId],
        excluded: Option<CommitId>,
        pathspecs: &[String],
    ) -> Result<Vec<CommitId>> {
        let args = with_paths(&["rev-list", "--stdin", "--full-history", "--date-order"], pathspecs);
        self.output(&args, &range(tips, excluded))?.lines().map(CommitId::parse).collect()
    }

    pub fn last_change(&self, tip: CommitId, pathspecs: &[String]) -> Result<Option<LastChange>> {
        let text =
            self.lossy_output(&with_paths(&["rev-list", "--max-count=1", "--format=%H %an", &tip], pathspecs))?;
        // The first line is `commit ID`.
        let Some((commit, author)) = text.lines().nth(1).and_then(|line| line.split_once(' ')) else { return Ok(None) };
        Ok(Some(LastChange { commit: CommitId::parse(commit)?, author: author.to_owned() }))
    }

    /// The last change to the paths at `tip`, unless the commit `have` includes it.
    pub fn missed_change(&self, tip: CommitId, pathspecs: &[String], have: &str) -> Result<Option<LastChange>> {
        let Some(change) = self.last_change(tip, pathspecs)? else { return Ok(None) };
        Ok((!self.is_ancestor(&change.commit, have)?).then_some(change))
    }
}

fn with_paths<'a>(args: &[&'a str], pathspecs: &'a [String]) -> Vec<&'a str> {
    args.iter().copied().chain(["--"]).chain(pathspecs.iter().map(String::as_str)).collect()
}

struct TreeEntry<'a> {
    is_directory: bool,
    name: &'a [u8],
    id: &'a [u8],
}

/// Each entry of a tree is a mode, a space, a name, a zero byte, and a binary id.
fn tree_entries(mut tree: &[u8], id_length: usize) -> impl Iterator<Item = TreeEntry<'_>> {
    std::iter::from_fn(move || {
        let end_of_name = tree.iter().position(|&byte| byte == 0)?;
        let end_of_mode = tree.iter().position(|&byte| byte == b' ')?;
        let (entry, rest) = tree.split_at_checked(end_of_name + 1 + id_length)?;
        tree = rest;
        Some(TreeEntry {
            is_directory: entry[..end_of_mode.min(end_of_name)].ends_with(b"40000"),
            name: entry.get(end_of_mode + 1..end_of_name)?,
            id: &entry[end_of_name + 1..],
        })
    })
}
