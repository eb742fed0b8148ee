//! The versions of one file. A version is an LFS object, however its pointer is spelled, or else a blob.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};

use anyhow::Result;

use crate::object::Oid;
use crate::repo::file_history::{Branch, File, NameTest};
use crate::repo::git::Git;
use crate::repo::id::{BlobId, CommitId};
use crate::repo::pointer;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Content {
    Object(Oid),
    Blob(BlobId),
}

/// What a commit has at the path. That is more than one file only if spellings differ in case or form.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Version(BTreeSet<Content>);

impl Version {
    pub fn is_absent(&self) -> bool {
        self.0.is_empty()
    }

    pub fn objects(&self) -> impl Iterator<Item = Oid> {
        self.0.iter().filter_map(|content| match content {
            Content::Object(oid) => Some(*oid),
            Content::Blob(_) => None,
        })
    }
}

/// A branch, and what its tip has at the path.
pub struct Tip<'a> {
    pub branch: &'a Branch,
    pub version: Version,
}

/// A finder of the versions at one path, which remembers the pointers that it has read.
pub struct Versions<'a> {
    pub git: &'a Git,
    path: Vec<NameTest<'static>>,
    contents: RefCell<HashMap<BlobId, Content>>,
    spellings: RefCell<BTreeSet<String>>,
}

impl<'a> Versions<'a> {
    pub fn new(git: &'a Git, path: Vec<NameTest<'static>>) -> Self {
        Self { git, path, contents: RefCell::default(), spellings: RefCell::default() }
    }

    /// The version that each commit has.
    pub fn at(&self, commits: &[CommitId]) -> Result<Vec<Version>> {
        let (found, mut contents) = (self.git.find_files(commits, &self.path)?, self.contents.borrow_mut());
        self.spellings.borrow_mut().extend(found.iter().flatten().map(|file| file.path.clone()));
        let unread: BTreeSet<BlobId> =
            found.iter().flatten().map(|file| file.id).filter(|id| !contents.contains_key(id)).collect();
        if !unread.is_empty() {
            let pointers = pointer::among(self.git, unread.iter().copied())?;
            for id in unread {
                let object = pointers.get(&id).map(|object| Content::Object(object.oid));
                contents.insert(id, object.unwrap_or(Content::Blob(id)));
            }
        }
        let version = |files: &Vec<File>| Version(files.iter().map(|file| contents[&file.id].clone()).collect());
        Ok(found.iter().map(version).collect())
    }

    pub fn tips<'b>(&self, branches: Vec<&'b Branch>) -> Result<Vec<Tip<'b>>> {
        let versions = self.at(&branches.iter().map(|branch| branch.commit).collect::<Vec<_>>())?;
        Ok(branches.into_iter().zip(versions).map(|(branch, version)| Tip { branch, version }).collect())
    }

    /// The path as the tip spells it, or nothing if it has no such file.
    pub fn spelling(&self, tip: &Tip<'_>) -> Result<String> {
        let files = self.git.find_files(&[tip.branch.commit], &self.path)?;
        Ok(files.into_iter().flatten().next().map(|file| file.path).unwrap_or_default())
    }

    /// For git, each spelling of the path that has been seen so far.
    pub fn pathspecs(&self) -> Vec<String> {
        self.spellings.borrow().iter().map(|path| format!(":(literal){path}")).collect()
    }
}
