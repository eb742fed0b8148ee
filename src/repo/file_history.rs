//! What many commits have at one path, with a number of git processes that does not depend on how many they are.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Context, Result};

use super::git::Git;
use crate::text::hex;

#[derive(Clone, PartialEq)]
pub struct Branch {
    /// With `refs/heads/`.
    pub name: String,
    pub commit: String,
    pub is_default: bool,
}

impl Branch {
    pub fn short_name(&self) -> &str {
        self.name.trim_start_matches("refs/heads/")
    }
}

/// A file in a commit, or a directory on the way to it.
#[derive(Clone)]
pub struct File {
    /// As that commit spells it.
    pub path: String,
    pub id: String,
}

/// Some commits, each with its parents.
pub struct Ancestry(HashMap<String, Vec<String>>);

impl Ancestry {
    pub fn contains(&self, commit: &str) -> bool {
        self.0.contains_key(commit)
    }

    pub fn parents<'a>(&'a self, commit: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        self.0.get(commit).into_iter().flatten().map(String::as_str)
    }

    /// The `tips` and their ancestors, as far as the first ones that this does not contain.
    pub fn reachable_from<'a>(&'a self, tips: impl IntoIterator<Item = &'a str>) -> HashSet<&'a str> {
        let (mut reached, mut pending) = (HashSet::new(), Vec::from_iter(tips));
        while let Some(commit) = pending.pop() {
            if reached.insert(commit) {
                pending.extend(self.parents(commit));
            }
        }
        reached
    }
}

/// The last commit that changed a file.
pub struct LastChange {
    pub commit: String,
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
                commit: commit.to_owned(),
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
    pub fn find_files(&self, commits: &[&str], parts: &[NameTest<'_>]) -> Result<Vec<Vec<File>>> {
        let top = |commit: &&str| vec![File { path: String::new(), id: format!("{commit}^{{tree}}") }];
        let mut found: Vec<Vec<File>> = commits.iter().map(top).collect();
        for (depth, is_wanted) in parts.iter().enumerate() {
            let trees: BTreeSet<String> = found.iter().flatten().map(|directory| directory.id.clone()).collect();
            if trees.is_empty() {
                break;
            }
            let wants_directory = depth + 1 < parts.len();
            let mut matches = Vec::with_capacity(trees.len());
            self.read_blobs(&trees, &mut |id, tree| {
                let wanted = tree_entries(tree, id.len() / 2)
                    .filter(|entry| entry.is_directory == wants_directory && is_wanted(entry.name))
                    .map(|entry| (String::from_utf8_lossy(entry.name).into_owned(), hex(entry.id)));
                matches.push(wanted.collect::<Vec<_>>());
            })?;
            let by_tree: HashMap<&String, _> = trees.iter().zip(matches).collect();
            let separator = if depth == 0 { "" } else { "/" };
            for files in &mut found {
                let mut deeper = Vec::new();
                for directory in files.iter() {
                    for (name, id) in &by_tree[&directory.id] {
                        deeper.push(File { path: format!("{}{separator}{name}", directory.path), id: id.clone() });
                    }
                }
                *files = deeper;
            }
        }
        Ok(found)
    }

    /// The commits that `tips` lead to and `excluded` does not.
    pub fn ancestry(&self, tips: &[&str], excluded: Option<&str>) -> Result<Ancestry> {
        let listing = self.output(&["rev-list", "--stdin", "--parents"], &range(tips, excluded))?;
        let parse = |line: &str| {
            let mut ids = line.split(' ').map(str::to_owned);
            (ids.next().unwrap_or_default(), ids.collect())
        };
        Ok(Ancestry(listing.lines().map(parse).collect()))
    }

    pub fn common_ancestor(&self, commits: &[&str]) -> Result<Option<String>> {
        match commits {
            [only] => Ok(Some((*only).to_owned())),
            _ => self.ask(&[&["merge-base", "--octopus"], commits].concat()),
        }
    }

    /// Those commits of `ancestry` that change any of the paths, on whichever side of a merge. The newest is first.
    pub fn commits_changing(&self, tips: &[&str], excluded: Option<&str>, pathspecs: &[String]) -> Result<Vec<String>> {
        let args = with_paths(&["rev-list", "--stdin", "--full-history", "--date-order"], pathspecs);
        Ok(self.output(&args, &range(tips, excluded))?.lines().map(str::to_owned).collect())
    }

    pub fn last_change(&self, tip: &str, pathspecs: &[String]) -> Result<Option<LastChange>> {
        let text = self.lossy_output(&with_paths(&["rev-list", "--max-count=1", "--format=%H %an", tip], pathspecs))?;
        // The first line is `commit ID`.
        let change = text.lines().nth(1).and_then(|line| line.split_once(' '));
        Ok(change.map(|(commit, author)| LastChange { commit: commit.to_owned(), author: author.to_owned() }))
    }

    /// The last change to the paths at `tip`, unless the commit `have` includes it.
    pub fn missed_change(&self, tip: &str, pathspecs: &[String], have: &str) -> Result<Option<LastChange>> {
        let Some(change) = self.last_change(tip, pathspecs)? else { return Ok(None) };
        Ok((!self.is_ancestor(&change.commit, have)?).then_some(change))
    }
}

fn range(tips: &[&str], excluded: Option<&str>) -> String {
    tips.iter().map(|id| format!("{id}\n")).chain(excluded.map(|id| format!("^{id}\n"))).collect()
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
