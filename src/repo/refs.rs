//! Refs, what a push does to them, and the files that they lead to without a commit.

use std::io::BufRead;

use anyhow::{Context, Result};

use super::git::Git;
use super::id::{BlobId, CommitId, GitId, is_null};

/// The mode of a tree's entry that names the commit of a submodule.
pub(super) const GITLINK_MODE: &str = "160000";

/// Whether a tree's entry with this mode is a regular file.
pub(super) fn is_file(mode: &str) -> bool {
    mode.starts_with("100")
}

/// What a tree has at a path.
pub enum Item {
    /// A regular file.
    File(BlobId),
    /// The commit of a submodule.
    Gitlink(CommitId),
}

/// A ref, and what it points to.
pub struct Ref {
    pub name: String,
    pub id: GitId,
}

/// What a push does to one ref. An id is `None` where the ref does not exist.
pub struct Update {
    pub old: Option<GitId>,
    pub new: Option<GitId>,
    pub name: String,
}

impl Update {
    /// Takes the ids as git gives them to a hook, where all zeros means none.
    pub fn new(old: &str, new: &str, name: &str) -> Result<Self> {
        let id = |id: &str| (!is_null(id)).then(|| GitId::parse(id)).transpose();
        Ok(Self { old: id(old)?, new: id(new)?, name: name.to_owned() })
    }

    pub fn new_ref(&self) -> Option<Ref> {
        Some(Ref { name: self.name.clone(), id: self.new? })
    }
}

impl Git {
    pub fn refs(&self) -> Result<Vec<Ref>> {
        self.parse_lines(&["for-each-ref", "--format=%(objectname) %(refname)"], "", |line| {
            let (id, name) = line.split_once(' ').context("git for-each-ref stopped half-way")?;
            Ok(Ref { name: name.to_owned(), id: GitId::parse(id)? })
        })
    }

    /// The ids of those revisions that name an object here.
    pub fn existing<'a>(&self, revisions: impl Iterator<Item = &'a str>) -> Result<Vec<GitId>> {
        Ok(self.identify(revisions)?.into_iter().flatten().map(|(id, _)| id).collect())
    }

    /// The commit that each id is or leads to. `None` for any other kind of object, and for one that is not here.
    pub fn commits_of(&self, ids: impl Iterator<Item = GitId>) -> Result<Vec<Option<CommitId>>> {
        let commit = |target: Result<(GitId, String)>| match target {
            Ok((id, kind)) if kind == "commit" => CommitId::parse(&id).ok(),
            _ => None,
        };
        Ok(self.identify(ids.map(|id| format!("{id}^{{}}")))?.into_iter().map(commit).collect())
    }

    /// The id and the type of what each of these objects is, or leads to if it is a tag. Fails if one is not here.
    pub fn peel<'a>(&self, ids: impl Iterator<Item = &'a str>) -> Result<Vec<(GitId, String)>> {
        self.identify(ids.map(|id| format!("{id}^{{}}")))?.into_iter().collect()
    }

    /// Visits the files that refs lead to without a commit, as a tag on a tree or on a blob does. The visitor gets the
    /// ref, the blob's id and its path, which for a tag on a blob is the ref's name.
    pub fn files_outside_commits(&self, refs: &[Ref], visit: &mut dyn FnMut(&Ref, BlobId, &[u8])) -> Result<()> {
        // git lets a branch point to nothing but a commit.
        let refs: Vec<&Ref> = refs.iter().filter(|candidate| !candidate.name.starts_with("refs/heads/")).collect();
        if refs.is_empty() {
            return Ok(());
        }
        let targets = self.peel(refs.iter().map(|candidate| candidate.id.as_str()))?;
        for (tag, (id, kind)) in refs.into_iter().zip(targets) {
            match kind.as_str() {
                "blob" => visit(tag, BlobId::parse(&id)?, tag.name.as_bytes()),
                "tree" => self.files_in(&id, &mut |blob, path| visit(tag, blob, path))?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Visits the blob's id and the path of each regular file in a tree.
    pub fn files_in(&self, tree: &str, visit: &mut dyn FnMut(BlobId, &[u8])) -> Result<()> {
        self.items_in(tree, &mut |item, path| {
            if let Item::File(blob) = item {
                visit(blob, path);
            }
        })
    }

    /// Visits each regular file and each submodule in a tree, with its path.
    pub(super) fn items_in(&self, tree: &str, visit: &mut dyn FnMut(Item, &[u8])) -> Result<()> {
        self.stream(&["ls-tree", "-r", "-z", tree], "", |output| {
            for record in output.split(0) {
                let record = record?;
                let tab = record.iter().position(|&byte| byte == b'\t').context("git ls-tree stopped half-way")?;
                let item = match str::from_utf8(&record[..tab])?.split(' ').collect::<Vec<_>>()[..] {
                    [GITLINK_MODE, _, id] => Item::Gitlink(CommitId::parse(id)?),
                    [mode, _, id] if is_file(mode) => Item::File(BlobId::parse(id)?),
                    _ => continue,
                };
                visit(item, &record[tab + 1..]);
            }
            Ok(())
        })
    }
}
