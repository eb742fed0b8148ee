//! Refs, what a push does to them, and the files that they lead to without a commit.

use std::io::BufRead;

use anyhow::{Context, Result};

use super::blobs::{OBJECT_HEADER, parse_header};
use super::git::Git;

/// The mode of a tree's entry that names the commit of a submodule.
pub(super) const GITLINK_MODE: &str = "160000";

/// Whether a tree's entry with this mode is a regular file.
pub(super) fn is_file(mode: &str) -> bool {
    mode.starts_with("100")
}

pub struct Ref {
    pub name: String,
    pub id: String,
}

/// What a push does to one ref. An id is `None` where the ref does not exist.
pub struct Update {
    pub old: Option<String>,
    pub new: Option<String>,
    pub name: String,
}

impl Update {
    /// Takes the ids as git gives them to a hook, where all zeros means none.
    pub fn new(old: &str, new: &str, name: &str) -> Self {
        let id = |id: &str| id.contains(|digit| digit != '0').then(|| id.to_owned());
        Self { old: id(old), new: id(new), name: name.to_owned() }
    }

    pub fn new_ref(&self) -> Option<Ref> {
        Some(Ref { name: self.name.clone(), id: self.new.clone()? })
    }
}

impl Git {
    pub fn refs(&self) -> Result<Vec<Ref>> {
        self.stream(&["for-each-ref", "--format=%(objectname) %(refname)"], "", |output| {
            let mut refs = Vec::new();
            for line in output.split(b'\n') {
                let line = String::from_utf8_lossy(&line?).into_owned();
                let (id, name) = line.split_once(' ').context("git for-each-ref stopped half-way")?;
                refs.push(Ref { name: name.to_owned(), id: id.to_owned() });
            }
            Ok(refs)
        })
    }

    /// The ids of those revisions that name an object here.
    pub fn existing<'a>(&self, revisions: impl Iterator<Item = &'a str>) -> Result<Vec<String>> {
        let input: String = revisions.flat_map(|revision| [revision, "\n"]).collect();
        let answer = self.output(&["cat-file", OBJECT_HEADER], &input)?;
        Ok(answer.lines().filter_map(|line| Some(parse_header(line).ok()?.0.to_owned())).collect())
    }

    /// The commit that each id is or leads to. `None` for any other kind of object, and for one that is not here.
    pub fn commits_of<'a>(&self, ids: impl Iterator<Item = &'a str>) -> Result<Vec<Option<String>>> {
        let input: String = ids.flat_map(|id| [id, "^{}\n"]).collect();
        let answer = self.output(&["cat-file", "--buffer", OBJECT_HEADER], &input)?;
        let commit =
            |line| parse_header(line).ok().filter(|(_, kind, _)| *kind == "commit").map(|(id, ..)| id.to_owned());
        Ok(answer.lines().map(commit).collect())
    }

    /// The id and the type of what each of these objects is, or leads to if it is a tag.
    pub fn peel<'a>(&self, ids: impl Iterator<Item = &'a str>) -> Result<Vec<(String, String)>> {
        let input: String = ids.flat_map(|id| [id, "^{}\n"]).collect();
        let answer = self.output(&["cat-file", "--buffer", OBJECT_HEADER], &input)?;
        answer.lines().map(|line| parse_header(line).map(|(id, kind, _)| (id.to_owned(), kind.to_owned()))).collect()
    }

    /// Visits the files that refs lead to without a commit, as a tag on a tree or on a blob does. The visitor gets the
    /// ref, the blob's id and its path, which for a tag on a blob is the ref's name.
    pub fn files_outside_commits(&self, refs: &[Ref], visit: &mut dyn FnMut(&Ref, &str, &[u8])) -> Result<()> {
        // git lets a branch point to nothing but a commit.
        let refs: Vec<&Ref> = refs.iter().filter(|candidate| !candidate.name.starts_with("refs/heads/")).collect();
        if refs.is_empty() {
            return Ok(());
        }
        let targets = self.peel(refs.iter().map(|candidate| candidate.id.as_str()))?;
        for (tag, (id, kind)) in refs.into_iter().zip(targets) {
            match kind.as_str() {
                "blob" => visit(tag, &id, tag.name.as_bytes()),
                "tree" => self.files_in(&id, &mut |blob, path| visit(tag, blob, path))?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Visits the blob's id and the path of each regular file in a tree.
    pub fn files_in(&self, tree: &str, visit: &mut dyn FnMut(&str, &[u8])) -> Result<()> {
        self.entries_in(tree, &mut |mode, id, path| {
            if is_file(mode) {
                visit(id, path);
            }
        })
    }

    /// Visits the mode, the id and the path of everything in a tree but its directories.
    pub(super) fn entries_in(&self, tree: &str, visit: &mut dyn FnMut(&str, &str, &[u8])) -> Result<()> {
        self.stream(&["ls-tree", "-r", "-z", tree], "", |output| {
            for record in output.split(0) {
                let record = record?;
                let tab = record.iter().position(|&byte| byte == b'\t').context("git ls-tree stopped half-way")?;
                if let [mode, _kind, id] = str::from_utf8(&record[..tab])?.split(' ').collect::<Vec<_>>()[..] {
                    visit(mode, id, &record[tab + 1..]);
                }
            }
            Ok(())
        })
    }
}
