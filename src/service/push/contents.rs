//! What the new commits and tags of a push contain.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use crate::object::Object;
use crate::repo::file_history::Ancestry;
use crate::repo::git::Git;
use crate::repo::history::{Change, NEW_COMMITS};
use crate::repo::id::{BlobId, CommitId};
use crate::repo::pointer::{self, Pointers, UnknownKeys};
use crate::repo::refs::Ref;

/// One path that one new commit changes, adds or deletes.
pub struct NewChange {
    pub commit: CommitId,
    pub path: Vec<u8>,
    /// What the first parent has at the path.
    pub before: Option<BlobId>,
    /// The blob, if the commit has a regular file at the path.
    pub after: Option<BlobId>,
    /// Whether the commit only moves that content from another path, or changes its mode.
    pub is_move: bool,
}

/// A file that a tag on a tree or on a blob leads to.
pub struct TaggedFile {
    pub tag: String,
    pub path: Vec<u8>,
    pub blob: BlobId,
}

/// The new commits of a push, and the files that they and its tags bring.
pub struct Contents {
    pub commits: Ancestry,
    /// Newest first. A merge changes only what differs from all its parents.
    pub changes: Vec<NewChange>,
    pub tagged: Vec<TaggedFile>,
    /// Of each blob in those two.
    pub sizes: HashMap<BlobId, usize>,
    pub pointers: Pointers,
}

impl Contents {
    /// `tips` are the ids of the refs, one to a line. A commit is new if no ref leads to it yet.
    pub fn read(git: &Git, refs: &[Ref], tips: &str) -> Result<Self> {
        let listing = git.output(&[&["rev-list", "--stdin", "--parents"], &NEW_COMMITS[..]].concat(), tips)?;
        let mut changes = Vec::new();
        git.diff(&listing, &mut |Change { commit, path, blob, before, after, .. }| {
            changes.push(NewChange { commit, path: path.to_vec(), before, after, is_move: blob != after });
        })?;
        let mut tagged = Vec::new();
        git.files_outside_commits(refs, &mut |tag, blob, path| {
            tagged.push(TaggedFile { tag: tag.name.clone(), path: path.to_vec(), blob });
        })?;
        let blobs = changes.iter().filter_map(|change| change.after).chain(tagged.iter().map(|file| file.blob));
        let sizes = git.blob_sizes(blobs)?;
        let pointers = pointer::among_sized(git, &sizes, UnknownKeys::Refused)?;
        Ok(Self { commits: Ancestry::parse(&listing)?, changes, tagged, sizes, pointers })
    }

    /// The LFS objects that it newly points to, each with a path. git-lfs never uploads the empty object.
    pub fn new_objects(&self) -> BTreeMap<Object, &[u8]> {
        let changes = self.changes.iter().filter(|change| !change.is_move);
        let in_commits = changes.filter_map(|change| Some((change.after.as_ref()?, &change.path)));
        let files = in_commits.chain(self.tagged.iter().map(|file| (&file.blob, &file.path)));
        let objects = files.filter_map(|(blob, path)| Some((*self.pointers.get(blob)?, &path[..])));
        objects.filter(|(object, _)| object.size > 0).collect()
    }
}
