//! What the new commits and tags of a push contain.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;

use crate::object::Object;
use crate::repo::git::Git;
use crate::repo::history::{Change, NEW_COMMITS};
use crate::repo::pointer::{self, Pointers, UnknownKeys};
use crate::repo::refs::Ref;

/// One path that one new commit changes, adds or deletes.
pub struct NewChange {
    pub commit: String,
    pub path: Vec<u8>,
    /// What the first parent has at the path.
    pub before: Option<String>,
    /// The blob, if the commit has a regular file at the path.
    pub after: Option<String>,
    /// Whether the commit only moves that content from another path, or changes its mode.
    pub is_move: bool,
}

/// A file that a tag on a tree or on a blob leads to.
pub struct TaggedFile {
    pub tag: String,
    pub path: Vec<u8>,
    pub blob: String,
}

pub struct Contents {
    /// Of each new commit.
    parents: HashMap<String, Vec<String>>,
    /// Newest first. A merge changes only what differs from all its parents.
    pub changes: Vec<NewChange>,
    pub tagged: Vec<TaggedFile>,
    /// Of each blob in those two.
    pub sizes: HashMap<String, usize>,
    pub pointers: Pointers,
}

impl Contents {
    /// `tips` are the ids of the refs, one to a line. A commit is new if no ref leads to it yet.
    pub fn read(git: &Git, refs: &[Ref], tips: &str) -> Result<Self> {
        let listing = git.output(&[&["rev-list", "--stdin", "--parents"], &NEW_COMMITS[..]].concat(), tips)?;
        let mut changes = Vec::new();
        git.diff(&listing, &mut |Change { commit, path, blob, before, after, .. }| {
            changes.push(NewChange {
                commit: commit.to_owned(),
                path: path.to_vec(),
                before: before.map(str::to_owned),
                after: after.map(str::to_owned),
                is_move: blob != after,
            });
        })?;
        let mut tagged = Vec::new();
        git.files_outside_commits(refs, &mut |tag, blob, path| {
            tagged.push(TaggedFile { tag: tag.name.clone(), path: path.to_vec(), blob: blob.to_owned() });
        })?;
        let blobs = changes.iter().flat_map(|change| &change.after).chain(tagged.iter().map(|file| &file.blob));
        let sizes = git.blob_sizes(blobs)?;
        let pointers = pointer::among_sized(git, &sizes, UnknownKeys::Refused)?;
        let with_parents = |line: &str| {
            let mut ids = line.split(' ').map(str::to_owned);
            Some((ids.next()?, ids.collect()))
        };
        Ok(Self { parents: listing.lines().filter_map(with_parents).collect(), changes, tagged, sizes, pointers })
    }

    /// The LFS objects that it newly points to, each with a path. git-lfs never uploads the empty object.
    pub fn new_objects(&self) -> BTreeMap<Object, &[u8]> {
        let changes = self.changes.iter().filter(|change| !change.is_move);
        let in_commits = changes.filter_map(|change| Some((change.after.as_ref()?, &change.path)));
        let files = in_commits.chain(self.tagged.iter().map(|file| (&file.blob, &file.path)));
        let objects = files.filter_map(|(blob, path)| Some((*self.pointers.get(blob)?, &path[..])));
        objects.filter(|(object, _)| object.size > 0).collect()
    }

    /// A commit that is not new counts as having none.
    pub fn parents(&self, commit: &str) -> &[String] {
        self.parents.get(commit).map_or(&[], Vec::as_slice)
    }

    pub fn has_merge(&self) -> bool {
        self.parents.values().any(|parents| parents.len() > 1)
    }

    /// The commits here that the new ones build on.
    pub fn bases(&self) -> Vec<&str> {
        let old = self.parents.values().flatten().filter(|parent| !self.parents.contains_key(*parent));
        BTreeSet::from_iter(old.map(String::as_str)).into_iter().collect()
    }

    /// The new commits that no other builds on.
    pub fn heads(&self) -> Vec<&str> {
        let built_on: BTreeSet<&String> = self.parents.values().flatten().collect();
        BTreeSet::from_iter(self.parents.keys()).difference(&built_on).map(|commit| commit.as_str()).collect()
    }
}
