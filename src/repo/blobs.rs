//! Finding and reading small blobs, with a number of git processes that does not depend on how many there are.

use std::collections::{BTreeSet, HashMap};
use std::fmt::Display;

use anyhow::{Context, Result};

use super::git::Git;
use super::id::{BlobId, CommitId, GitId, lines};

/// Makes `git cat-file` print the lines that `parse_header` reads.
const OBJECT_HEADER: &str = "--batch-check=%(objectname) %(objecttype) %(objectsize)";

const SOME_OBJECTS: [&str; 3] = ["cat-file", "--buffer", OBJECT_HEADER];
const ALL_OBJECTS: [&str; 4] = ["cat-file", "--batch-all-objects", "--unordered", OBJECT_HEADER];

impl Git {
    /// The id and the type of the object that each revision names, or an error for one that names none here.
    pub(super) fn identify(&self, revisions: impl Iterator<Item: Display>) -> Result<Vec<Result<(GitId, String)>>> {
        let identify = |line: &str| {
            let (id, kind, _) = parse_header(line)?;
            Ok((GitId::parse(id)?, kind.to_owned()))
        };
        self.parse_lines(&SOME_OBJECTS, lines(revisions), |line| Ok(identify(line)))
    }

    /// The blob that each revision has at each path, if it has one. The paths hold no newline.
    pub fn blobs_at<'a>(
        &self,
        files: impl Iterator<Item = (&'a str, impl AsRef<[u8]>)>,
    ) -> Result<Vec<Option<BlobId>>> {
        let input: Vec<u8> =
            files.flat_map(|(revision, path)| [revision.as_bytes(), b":", path.as_ref(), b"\n"].concat()).collect();
        if input.is_empty() {
            return Ok(Vec::new());
        }
        self.parse_lines(&SOME_OBJECTS, input, |line| match parse_header(line) {
            Ok((id, "blob", _)) => Ok(BlobId::parse(id).ok()),
            _ => Ok(None),
        })
    }

    /// All blobs below a size, in alternates too: first those that a ref leads to, then the others.
    pub fn all_small_blobs(&self, below: usize) -> Result<[BTreeSet<BlobId>; 2]> {
        let listed = BTreeSet::from_iter(self.list_small_blobs(&ALL_OBJECTS, "", below)?);
        // The walk finds what a repack at the same moment hid from the listing.
        let reachable = BTreeSet::from_iter(self.reachable_small_blobs(below)?);
        let unreachable = &listed - &reachable;
        Ok([reachable, unreachable])
    }

    /// The blobs below a size that a ref leads to, in the order that packs have them in. Fails if history has a hole.
    pub fn reachable_small_blobs(&self, below: usize) -> Result<Vec<BlobId>> {
        let filter = format!("--filter=blob:limit={below}");
        let holes = if self.is_partial()? { "--missing=allow-promisor" } else { "--missing=error" };
        let walk = ["rev-list", "--all", "--objects", "--no-object-names", holes, &filter];
        self.list_small_blobs(&SOME_OBJECTS, &self.output(&walk, "")?, below)
    }

    /// Visits each commit, whether a ref leads to it or not.
    pub fn all_commits(&self, visit: &mut dyn FnMut(CommitId)) -> Result<()> {
        self.parse_lines(&ALL_OBJECTS, "", |line| {
            if let (id, "commit", _) = parse_header(line)? {
                visit(CommitId::parse(id)?);
            }
            Ok(())
        })
    }

    /// The sizes of those of the objects that are blobs.
    pub fn blob_sizes(&self, ids: impl Iterator<Item = impl Into<GitId>>) -> Result<HashMap<BlobId, usize>> {
        let mut sizes = HashMap::new();
        self.list_blobs(&SOME_OBJECTS, &lines(ids.map(Into::into)), &mut |id, size| _ = sizes.insert(id, size))?;
        Ok(sizes)
    }

    fn list_small_blobs(&self, args: &[&str], input: &str, below: usize) -> Result<Vec<BlobId>> {
        let mut blobs = Vec::new();
        self.list_blobs(args, input, &mut |id, size| blobs.extend((size < below).then_some(id)))?;
        Ok(blobs)
    }

    /// Visits the id and the size of each blob.
    fn list_blobs(&self, args: &[&str], input: &str, visit: &mut dyn FnMut(BlobId, usize)) -> Result<()> {
        self.parse_lines(args, input, |line| {
            if let (id, "blob", size) = parse_header(line)? {
                visit(BlobId::parse(id)?, size);
            }
            Ok(())
        })
    }

    /// Visits the id and the content of each blob.
    pub fn read_blobs<'a>(
        &self,
        ids: impl IntoIterator<Item = &'a BlobId>,
        visit: &mut dyn FnMut(BlobId, &[u8]),
    ) -> Result<()> {
        self.read_objects(&lines(ids), &mut |id, content| BlobId::parse(id).map(|id| visit(id, content)))
    }

    /// Visits the id and the content of the object that each line names.
    pub(super) fn read_objects(&self, names: &str, visit: &mut dyn FnMut(&str, &[u8]) -> Result<()>) -> Result<()> {
        self.stream(&["cat-file", "--buffer", "--batch"], names, |output| {
            for _ in names.lines() {
                let mut line = String::new();
                output.read_line(&mut line)?;
                let (id, _, size) = parse_header(&line)?;
                // A newline follows the content.
                let mut content = vec![0; size + 1];
                output.read_exact(&mut content)?;
                visit(id, &content[..size])?;
            }
            Ok(())
        })
    }

    /// `shallow` or `partial`, if this repository knowingly lacks some of its history.
    pub fn incompleteness(&self) -> Result<Option<&'static str>> {
        if self.output(&["rev-parse", "--is-shallow-repository"], "")?.trim() == "true" {
            return Ok(Some("shallow"));
        }
        Ok(self.is_partial()?.then_some("partial"))
    }

    pub fn is_partial(&self) -> Result<bool> {
        Ok(self.ask(&["config", "--get-regexp", r"^(extensions\.partialclone|remote\..*\.promisor)$"])?.is_some())
    }
}

/// The id, type and size of a git object.
fn parse_header(line: &str) -> Result<(&str, &str, usize)> {
    let failed = || format!("git cat-file failed: {}", line.trim());
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        [id, kind, size] => Ok((id, kind, size.parse().ok().with_context(failed)?)),
        _ => Err(anyhow::Error::msg(failed())),
    }
}
