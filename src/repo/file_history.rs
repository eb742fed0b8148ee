//! What many commits have at one path, with a number of git processes that does not depend on how many they are.

use std::collections::{BTreeSet, HashMap};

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

/// Commits, each with its parents.
pub type Ancestry = Vec<(String, Vec<String>)>;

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

    /// The commits that `tips` lead to and `excluded` does not, parents first.
    pub fn ancestry(&self, tips: &[&str], excluded: &str) -> Result<Ancestry> {
        let range = format!("{}\n^{excluded}\n", tips.join("\n"));
        let listing = self.output(&["rev-list", "--stdin", "--parents", "--topo-order", "--reverse"], &range)?;
        let parse = |line: &str| {
            let mut ids = line.split(' ').map(str::to_owned);
            (ids.next().unwrap_or_default(), ids.collect())
        };
        Ok(listing.lines().map(parse).collect())
    }

    /// The commits in the history of `tip` that change any of the paths, on whichever side of a merge.
    pub fn commits_changing(&self, tip: &str, paths: &BTreeSet<&str>) -> Result<Vec<String>> {
        let args = ["rev-list", "--full-history", tip];
        Ok(self.output(&with_paths(&args, paths), "")?.lines().map(str::to_owned).collect())
    }

    pub fn last_change(&self, tip: &str, paths: &BTreeSet<&str>) -> Result<LastChange> {
        let args = ["rev-list", "--max-count=1", "--format=%H %an", tip];
        let text = self.lossy_output(&with_paths(&args, paths))?;
        // The first line is `commit ID`.
        let change = text.lines().nth(1).and_then(|line| line.split_once(' '));
        let (commit, author) = change.context("git rev-list found no commit that changes the file")?;
        Ok(LastChange { commit: commit.to_owned(), author: author.to_owned() })
    }
}

fn with_paths<'a>(args: &[&'a str], paths: &BTreeSet<&'a str>) -> Vec<&'a str> {
    let mut all = [&["--literal-pathspecs"], args, &["--"]].concat();
    all.extend(paths);
    all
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
