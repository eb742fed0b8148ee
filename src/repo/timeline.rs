//! The whole history of a repository's LFS files, in memory.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};

use super::git::Git;
use super::id::{self, BlobId, CommitId, GitId};
use super::pointer::{self, UnknownKeys};
use crate::object::Oid;

/// All commits, and what each does to LFS files.
#[derive(Default)]
pub struct Timeline {
    /// Newest first. Everything else names a commit by its index here.
    pub commits: Vec<Commit>,
    pub branch_tips: Vec<usize>,
    /// Those of tags and all other refs.
    pub other_tips: Vec<usize>,
    /// An edit names its path by its index here.
    pub paths: Vec<Vec<u8>>,
    /// The objects at the tip of any ref, each with one of its paths there.
    pub current: HashMap<Oid, String>,
}

/// A commit, and its edits.
pub struct Commit {
    pub id: CommitId,
    /// In Unix time, by the committer's clock.
    pub time: i64,
    pub parents: Vec<usize>,
    /// How it differs from its first parent. So whatever any commit has at any path is the result of some edit.
    pub edits: Vec<Edit>,
    /// How a recent merge differs from its other parents.
    pub edits_to_merged: Vec<Edit>,
}

/// A change of one path. A side is `None` where the path has no LFS file.
pub struct Edit {
    pub path: usize,
    pub before: Option<Oid>,
    pub after: Option<Oid>,
}

/// An edit before its blobs have been read.
struct BlobEdit {
    commit: usize,
    path: Vec<u8>,
    blobs: [Option<BlobId>; 2],
}

impl Timeline {
    /// A merge counts as recent if its time is at least `recent_since`. This fails if any part of history is unreadable.
    pub fn read(git: &Git, recent_since: i64) -> Result<Self> {
        let refs = git.refs_and_head()?;
        let ids: Vec<&str> = refs.iter().map(|found| found.id.as_str()).collect();
        let peeled = refs.iter().zip(git.peel(ids.iter().copied())?);
        let tips: Vec<_> =
            peeled.filter(|(_, (_, kind))| kind == "commit").map(|(found, (id, _))| (&found.name, id)).collect();

        let input = id::lines(tips.iter().map(|(_, id)| id));
        let listing = git.output(&["rev-list", "--stdin", "--timestamp", "--parents"], &input)?;
        let lines: Vec<Vec<&str>> = listing.lines().map(|line| line.split(' ').collect()).collect();
        let index: HashMap<&str, usize> = lines.iter().filter_map(|words| words.get(1).copied()).zip(0..).collect();
        let find = |id: &str| index.get(id).copied().context("git rev-list left a commit out");

        let mut commits = Vec::with_capacity(lines.len());
        let (mut to_first, mut to_others) = (String::new(), String::new());
        for words in &lines {
            let [time, id, parents @ ..] = &words[..] else { anyhow::bail!("git rev-list stopped half-way") };
            // git shows a date that it cannot read as 0, and such a commit may well be new.
            let time = time.parse().ok().filter(|&time| time > 0).unwrap_or(i64::MAX);
            to_first += &parents.first().map_or(format!("{id}\n"), |first| format!("{id} {first}\n"));
            if time >= recent_since {
                to_others.extend(parents.iter().skip(1).map(|parent| format!("{id} {parent}\n")));
            }
            let parents = parents.iter().map(|parent| find(parent)).collect::<Result<_>>()?;
            let id = CommitId::parse(id)?;
            commits.push(Commit { id, time, parents, edits: Vec::new(), edits_to_merged: Vec::new() });
        }

        let mut timeline = Self { commits, ..Self::default() };
        for (name, id) in &tips {
            let list =
                if name.starts_with("refs/heads/") { &mut timeline.branch_tips } else { &mut timeline.other_tips };
            list.push(find(id)?);
        }
        let edits = [read_edits(git, &to_first, &index)?, read_edits(git, &to_others, &index)?];
        timeline.add_objects(git, edits, git.contents_of_tips(&ids, &[])?)?;
        Ok(timeline)
    }

    /// Reads all pointers at once, and keeps the edits that have any.
    fn add_objects(&mut self, git: &Git, edits: [Vec<BlobEdit>; 2], at_tips: HashMap<GitId, String>) -> Result<()> {
        // What an edit replaces is the result of an earlier one.
        let results = edits[0].iter().filter_map(|edit| edit.blobs[1]).map(GitId::from);
        let ids: HashSet<GitId> = results.chain(at_tips.keys().copied()).collect();
        let pointers = pointer::select(git, ids.into_iter(), UnknownKeys::Allowed)?;
        let oid_of = |blob: BlobId| pointers.get(&blob).map(|object| object.oid);

        let mut current: Vec<(String, Oid)> = pointers
            .iter()
            .filter_map(|(&blob, object)| Some((at_tips.get(&blob.into())?.clone(), object.oid)))
            .collect();
        current.sort();
        self.current = current.into_iter().map(|(path, oid)| (oid, path)).collect();

        let mut path_numbers: HashMap<Vec<u8>, usize> = HashMap::new();
        let [to_first, to_others] = edits;
        for (edits, is_to_first) in [(to_first, true), (to_others, false)] {
            for BlobEdit { commit, path, blobs } in edits {
                let [before, after] = blobs.map(|blob| oid_of(blob?));
                if before == after {
                    continue;
                }
                let path = *path_numbers.entry(path).or_insert_with_key(|path| {
                    self.paths.push(path.clone());
                    self.paths.len() - 1
                });
                let commit = &mut self.commits[commit];
                let list = if is_to_first { &mut commit.edits } else { &mut commit.edits_to_merged };
                list.push(Edit { path, before, after });
            }
        }
        Ok(())
    }

    /// Each time that an object came to a path, newest first.
    pub fn versions(&self) -> impl Iterator<Item = (Oid, usize, &Commit)> {
        let of_commit = |commit| Commit::versions(commit).map(move |(oid, path)| (oid, path, commit));
        self.commits.iter().flat_map(of_commit)
    }
}

impl Commit {
    /// The objects that it brings, each with its path.
    pub fn versions(&self) -> impl Iterator<Item = (Oid, usize)> {
        self.edits.iter().filter_map(|edit| Some((edit.after?, edit.path)))
    }
}

fn read_edits(git: &Git, pairs: &str, index: &HashMap<&str, usize>) -> Result<Vec<BlobEdit>> {
    let mut edits = Vec::new();
    git.diff(pairs, &mut |change| {
        let blobs = [change.before, change.after];
        edits.push(BlobEdit { commit: index[change.commit.as_str()], path: change.path.to_vec(), blobs });
    })?;
    Ok(edits)
}
