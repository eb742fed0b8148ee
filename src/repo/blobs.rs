//! Finding and reading small blobs, with a number of git processes that does not depend on how many there are.

use std::collections::{BTreeSet, HashMap};
use std::io::BufRead;

use anyhow::{Context, Result};

use super::git::Git;

/// Makes `git cat-file` print the lines that `parse_header` reads.
pub const OBJECT_HEADER: &str = "--batch-check=%(objectname) %(objecttype) %(objectsize)";

const SOME_OBJECTS: [&str; 3] = ["cat-file", "--buffer", OBJECT_HEADER];
const ALL_OBJECTS: [&str; 4] = ["cat-file", "--batch-all-objects", "--unordered", OBJECT_HEADER];

impl Git {
    /// The id of what each revision has at each path, if anything. The paths hold no newline.
    pub fn blobs_at<'a>(&self, files: impl Iterator<Item = (&'a str, &'a str)>) -> Result<Vec<Option<String>>> {
        let input: String = files.flat_map(|(revision, path)| [revision, ":", path, "\n"]).collect();
        let answer = self.output(&["cat-file", "--batch-check=%(objectname)"], &input)?;
        Ok(answer.lines().map(|line| (!line.ends_with(" missing")).then(|| line.to_owned())).collect())
    }

    /// The id of the blob that each name stands for, if it stands for one. The names hold no newline.
    pub fn find_blobs(&self, names: impl Iterator<Item = Vec<u8>>) -> Result<Vec<Option<String>>> {
        let input: Vec<u8> = names.flat_map(|name| name.into_iter().chain(*b"\n")).collect();
        if input.is_empty() {
            return Ok(Vec::new());
        }
        // The line for a missing object repeats its name, which need not be UTF-8.
        let blob = |line: &[u8]| match parse_header(str::from_utf8(line).ok()?) {
            Ok((id, "blob", _)) => Some(id.to_owned()),
            _ => None,
        };
        self.stream(&SOME_OBJECTS, input, |output| output.split(b'\n').map(|line| Ok(blob(&line?))).collect())
    }

    /// The ids of all blobs below a size, in alternates too: first those that a ref leads to, then the others.
    pub fn all_small_blobs(&self, below: usize) -> Result<[BTreeSet<String>; 2]> {
        let listed: BTreeSet<String> = self.list_small_blobs(&ALL_OBJECTS, "", below)?;
        // The walk finds what a repack at the same moment hid from the listing.
        let reachable = BTreeSet::from_iter(self.reachable_small_blobs(below)?);
        let unreachable = &listed - &reachable;
        Ok([reachable, unreachable])
    }

    /// The ids of the blobs below a size that a ref leads to, in the order that packs have them in. Fails if history has a hole.
    pub fn reachable_small_blobs(&self, below: usize) -> Result<Vec<String>> {
        let filter = format!("--filter=blob:limit={below}");
        let holes = if self.is_partial()? { "--missing=allow-promisor" } else { "--missing=error" };
        let walk = ["rev-list", "--all", "--objects", "--no-object-names", holes, &filter];
        self.list_small_blobs(&SOME_OBJECTS, &self.output(&walk, "")?, below)
    }

    /// Visits the id of each commit, whether a ref leads to it or not.
    pub fn all_commits(&self, visit: &mut dyn FnMut(&str)) -> Result<()> {
        self.stream(&ALL_OBJECTS, "", |output| {
            for line in output.lines() {
                if let (id, "commit", _) = parse_header(&line?)? {
                    visit(id);
                }
            }
            Ok(())
        })
    }

    /// The sizes of those of the objects that are blobs.
    pub fn blob_sizes<'a>(&self, ids: impl Iterator<Item = &'a String>) -> Result<HashMap<String, usize>> {
        let (input, mut sizes) = (String::from_iter(ids.flat_map(|id| [id, "\n"])), HashMap::new());
        self.list_blobs(&SOME_OBJECTS, &input, &mut |id, size| _ = sizes.insert(id.to_owned(), size))?;
        Ok(sizes)
    }

    fn list_small_blobs<T: Default + Extend<String>>(&self, args: &[&str], input: &str, below: usize) -> Result<T> {
        let mut blobs = T::default();
        self.list_blobs(args, input, &mut |id, size| blobs.extend((size < below).then(|| id.to_owned())))?;
        Ok(blobs)
    }

    fn list_blobs(&self, args: &[&str], input: &str, visit: &mut dyn FnMut(&str, usize)) -> Result<()> {
        self.stream(args, input, |output| {
            for line in output.lines() {
                if let (id, "blob", size) = parse_header(&line?)? {
                    visit(id, size);
                }
            }
            Ok(())
        })
    }

    /// Visits the id and the content of each blob.
    pub fn read_blobs<'a>(
        &self,
        ids: impl IntoIterator<Item = &'a String> + Copy,
        visit: &mut dyn FnMut(&str, &[u8]),
    ) -> Result<()> {
        let input: String = ids.into_iter().flat_map(|id| [id, "\n"]).collect();
        self.stream(&["cat-file", "--buffer", "--batch"], &input, |output| {
            for _ in ids {
                let mut line = String::new();
                output.read_line(&mut line)?;
                let (id, _, size) = parse_header(&line)?;
                // A newline follows the content.
                let mut content = vec![0; size + 1];
                output.read_exact(&mut content)?;
                visit(id, &content[..size]);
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
