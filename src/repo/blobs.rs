//! Finding and reading small blobs, with a number of git processes that does not depend on how many there are.

use std::collections::{BTreeSet, HashMap};
use std::io::BufRead;

use anyhow::{Context, Result};

use super::git::Git;
use super::id::{BlobId, CommitId, GitId, lines};

/// Makes `git cat-file` print the lines that `parse_header` reads.
pub const OBJECT_HEADER: &str = "--batch-check=%(objectname) %(objecttype) %(objectsize)";

const SOME_OBJECTS: [&str; 3] = ["cat-file", "--buffer", OBJECT_HEADER];
const ALL_OBJECTS: [&str; 4] = ["cat-file", "--batch-all-objects", "--unordered", OBJECT_HEADER];

impl Git {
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
        // The line for a missing object repeats its name, which need not be UTF-8.
        let blob = |line: &[u8]| match parse_header(str::from_utf8(line).ok()?) {
            Ok((id, "blob", _)) => BlobId::parse(id).ok(),
            _ => None,
        };
        self.stream(&SOME_OBJECTS, input, |output| output.split(b'\n').map(|line| Ok(blob(&line?))).collect())
    }

    /// All blobs below a size, in alternates too: first those that a ref leads to, then the others.
    pub fn all_small_blobs(&self, below: usize) -> Result<[BTreeSet<BlobId>; 2]> {
        let listed: BTreeSet<BlobId> = self.list_small_blobs(&ALL_OBJECTS, "", below)?;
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
        self.list("commit", &ALL_OBJECTS, "", &mut |id, _| CommitId::parse(id).map(&mut *visit))
    }

    /// The sizes of those of the objects that are blobs.
    pub fn blob_sizes(&self, ids: impl Iterator<Item = impl Into<GitId>>) -> Result<HashMap<BlobId, usize>> {
        let (input, mut sizes) = (lines(ids.map(Into::into)), HashMap::new());
        self.list("blob", &SOME_OBJECTS, &input, &mut |id, size| {
            BlobId::parse(id).map(|id| _ = sizes.insert(id, size))
        })?;
        Ok(sizes)
    }

    fn list_small_blobs<T: Default + Extend<BlobId>>(&self, args: &[&str], input: &str, below: usize) -> Result<T> {
        let mut blobs = T::default();
        self.list("blob", args, input, &mut |id, size| {
            BlobId::parse(id).map(|id| blobs.extend((size < below).then_some(id)))
        })?;
        Ok(blobs)
    }

    /// Visits the id and the size of each object of one type.
    fn list(
        &self,
        wanted: &str,
        args: &[&str],
        input: &str,
        visit: &mut dyn FnMut(&str, usize) -> Result<()>,
    ) -> Result<()> {
        self.stream(args, input, |output| {
            output.lines().try_for_each(|line| match parse_header(&line?)? {
                (id, kind, size) if kind == wanted => visit(id, size),
                _ => Ok(()),
            })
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
pub fn parse_header(line: &str) -> Result<(&str, &str, usize)> {
    let failed = || format!("git cat-file failed: {}", line.trim());
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        [id, kind, size] => Ok((id, kind, size.parse().ok().with_context(failed)?)),
        _ => Err(anyhow::Error::msg(failed())),
    }
}
