//! What commits change and what blobs hold, each with a fixed number of git processes.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io::BufRead;

use anyhow::{Context, Result};

use super::git::Git;

/// Arguments for `git rev-list` that leave out the commits which some ref leads to already.
pub const NEW_COMMITS: [&str; 2] = ["--not", "--all"];

const BLOB_FORMAT: &str = "--batch-check=%(objectname) %(objecttype) %(objectsize)";

const PAIRS_ON_A_COMMAND_LINE: usize = 5000;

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
    pub fn new_ref(&self) -> Option<Ref> {
        Some(Ref { name: self.name.clone(), id: self.new.clone()? })
    }
}

pub struct Authorship {
    /// In Unix time, by the committer's clock.
    pub committed_at: i64,
    pub name: String,
    pub email: String,
}

/// One path that one commit changes, adds or deletes.
pub struct Change<'a> {
    pub commit: &'a str,
    pub path: &'a [u8],
    /// The content that it brings, unless the commit only moves that from elsewhere.
    pub blob: Option<&'a str>,
    has_file: bool,
    /// What the first parent has there.
    pub before: Option<&'a str>,
}

impl Git<'_> {
    /// Visits the changes of the commits that `git rev-list` gives for `tips` (one to a line) and `more`,
    /// newest first. A merge changes only what differs from all its parents.
    pub fn changes(&self, tips: &str, more: &[&str], visit: &mut dyn FnMut(Change<'_>)) -> Result<()> {
        let commits = self.output(&[&["rev-list", "--stdin"], more].concat(), tips)?;
        self.diff(&commits, visit)
    }

    /// Visits what the merges among these commits drop: each path that one side had changed since the merge
    /// base, and that the merge has otherwise. `Change::before` is what the merge has.
    pub fn dropped_by_merges(&self, tips: &str, more: &[&str], visit: &mut dyn FnMut(Change<'_>)) -> Result<()> {
        let merges = self.output(&[&["rev-list", "--stdin", "--merges", "--parents"], more].concat(), tips)?;
        let mut sides = Vec::new();
        for ids in merges.lines().map(|line| line.split(' ').collect::<Vec<_>>()) {
            sides.extend((1..ids.len()).map(|n| (ids[0], ids[n], ids[if n == 1 { 2 } else { 1 }])));
        }
        // Given other parents for a side, diff-tree shows where it differs from all: from the merge and the bases.
        let (mut lines, mut unrelated) = (String::new(), HashSet::new());
        for sides in sides.chunks(PAIRS_ON_A_COMMAND_LINE) {
            let pairs: Vec<_> = sides.iter().map(|(_, side, other)| format!("{side}...{other}")).collect();
            let answer = self
                .output(&["rev-parse"].into_iter().chain(pairs.iter().map(String::as_str)).collect::<Vec<_>>(), "")?;
            let mut answer = answer.lines().peekable();
            for (merge, side, _) in sides {
                answer.nth(1);
                let bases: Vec<_> = std::iter::from_fn(|| answer.next_if(|id| id.starts_with('^'))).collect();
                unrelated.extend(bases.is_empty().then_some(*side));
                lines += &format!("{side} {merge}{}\n", bases.concat().replace('^', " "));
            }
        }
        self.diff(&lines, &mut |change| {
            // Without a base, a side that lacks the path has not deleted it.
            if change.has_file || !unrelated.contains(change.commit) {
                visit(change);
            }
        })
    }

    fn diff(&self, commits: &str, visit: &mut dyn FnMut(Change<'_>)) -> Result<()> {
        let diff =
            ["diff-tree", "--stdin", "-z", "-r", "-c", "--raw", "--root", "--no-renames", "--ignore-submodules=none"];
        self.stream(&diff, commits, |output| {
            let mut fields = output.split(0);
            let (mut commit, mut records) = (String::new(), Vec::new());
            while let Some(field) = fields.next() {
                let field = String::from_utf8(field?)?;
                if field.starts_with(':') {
                    records.push((field, fields.next().context("git diff-tree stopped half-way")??));
                } else {
                    visit_commit(&commit, &records, visit);
                    (commit, records) = (field, Vec::new());
                }
            }
            visit_commit(&commit, &records, visit);
            Ok(())
        })
    }

    /// The id of what each revision has at each path, if anything. The paths hold no newline.
    pub fn blobs_at<'a>(&self, files: impl Iterator<Item = (&'a str, &'a str)>) -> Result<Vec<Option<String>>> {
        let input: String = files.flat_map(|(revision, path)| [revision, ":", path, "\n"]).collect();
        let answer = self.output(&["cat-file", "--batch-check=%(objectname)"], &input)?;
        Ok(answer.lines().map(|line| (!line.ends_with(" missing")).then(|| line.to_owned())).collect())
    }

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

    /// Visits the files that refs lead to without a commit, as a tag on a tree or on a blob does. The visitor gets the
    /// ref, the blob's id and its path, which for a tag on a blob is the ref's name.
    pub fn files_outside_commits(&self, refs: &[Ref], visit: &mut dyn FnMut(&Ref, &str, &[u8])) -> Result<()> {
        // git lets a branch point to nothing but a commit.
        let refs: Vec<&Ref> = refs.iter().filter(|candidate| !candidate.name.starts_with("refs/heads/")).collect();
        if refs.is_empty() {
            return Ok(());
        }
        let input: String = refs.iter().flat_map(|candidate| [&candidate.id, "^{}\n"]).collect();
        let targets = self.output(&["cat-file", "--buffer", BLOB_FORMAT], &input)?;
        for (tag, target) in refs.into_iter().zip(targets.lines()) {
            match header(target)? {
                (blob, "blob", _) => visit(tag, blob, tag.name.as_bytes()),
                (tree, "tree", _) => self.files_in(tree, &mut |blob, path| visit(tag, blob, path))?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Visits the blob's id and the path of each regular file in a tree.
    fn files_in(&self, tree: &str, visit: &mut dyn FnMut(&str, &[u8])) -> Result<()> {
        self.stream(&["ls-tree", "-r", "-z", tree], "", |output| {
            for record in output.split(0) {
                let record = record?;
                let tab = record.iter().position(|&byte| byte == b'\t').context("git ls-tree stopped half-way")?;
                if let [mode, _kind, blob] = str::from_utf8(&record[..tab])?.split(' ').collect::<Vec<_>>()[..]
                    && mode.starts_with("100")
                {
                    visit(blob, &record[tab + 1..]);
                }
            }
            Ok(())
        })
    }

    /// When a commit was made, and by whom.
    pub fn authorship(&self, commits: &str) -> Result<HashMap<String, Authorship>> {
        let format = "--format=%H%x00%ct%x00%an%x00%ae";
        self.stream(&["rev-list", "--stdin", "--no-walk", format], commits, |output| {
            let mut found = HashMap::new();
            for line in output.split(b'\n') {
                if let [commit, time, name, email] = String::from_utf8_lossy(&line?).split('\0').collect::<Vec<_>>()[..]
                {
                    let (name, email) = (name.to_owned(), email.to_owned());
                    found
                        .insert(commit.to_owned(), Authorship { committed_at: time.parse().unwrap_or(0), name, email });
                }
            }
            Ok(found)
        })
    }

    /// The ids of all blobs below a size: reachable or not, and in alternates too.
    pub fn all_small_blobs(&self, below: usize) -> Result<BTreeSet<String>> {
        let mut blobs = self.small(&["cat-file", "--batch-all-objects", "--unordered", BLOB_FORMAT], "", below)?;
        // The walk fails if history has a hole, and finds what a repack at the same moment hid from the listing.
        let filter = format!("--filter=blob:limit={below}");
        let holes = if self.is_partial()? { "--missing=allow-promisor" } else { "--missing=error" };
        let walk = ["rev-list", "--all", "--objects", "--no-object-names", holes, &filter];
        blobs.extend(self.small_blobs(&self.output(&walk, "")?, below)?);
        Ok(blobs)
    }

    /// Those of the ids (one to a line) that are blobs below a size.
    pub fn small_blobs(&self, ids: &str, below: usize) -> Result<BTreeSet<String>> {
        self.small(&["cat-file", "--buffer", BLOB_FORMAT], ids, below)
    }

    fn small(&self, args: &[&str], input: &str, below: usize) -> Result<BTreeSet<String>> {
        self.stream(args, input, |output| {
            let mut blobs = BTreeSet::new();
            for line in output.lines() {
                let line = line?;
                let (id, kind, size) = header(&line)?;
                if kind == "blob" && size < below {
                    blobs.insert(id.to_owned());
                }
            }
            Ok(blobs)
        })
    }

    pub fn read_blobs(&self, ids: &BTreeSet<String>, visit: &mut dyn FnMut(&str, &[u8])) -> Result<()> {
        let input: String = ids.iter().flat_map(|id| [id, "\n"]).collect();
        self.stream(&["cat-file", "--buffer", "--batch"], &input, |output| {
            for _ in ids {
                let mut line = String::new();
                output.read_line(&mut line)?;
                let (id, _, size) = header(&line)?;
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

    fn is_partial(&self) -> Result<bool> {
        Ok(self.ask(&["config", "--get-regexp", r"^(extensions\.partialclone|remote\..*\.promisor)$"])?.is_some())
    }
}

fn header(line: &str) -> Result<(&str, &str, usize)> {
    let mut words = line.split_whitespace();
    let mut parse = || Some((words.next()?, words.next()?, words.next()?.parse().ok()?));
    parse().with_context(|| format!("git cat-file failed: {}", line.trim()))
}

/// A record has a mode for each parent and the result, then their ids, then a status.
fn visit_commit(commit: &str, records: &[(String, Vec<u8>)], visit: &mut dyn FnMut(Change<'_>)) {
    let words: Vec<Vec<&str>> = records.iter().map(|(record, _)| record.split(' ').collect()).collect();
    let before: HashSet<_> = words.iter().flat_map(|words| words.iter().rev().skip(2)).collect();
    for (words, (_, path)) in words.iter().zip(records) {
        let is_file = words[(words.len() / 2).saturating_sub(1)].starts_with("100");
        let blob = words.iter().nth_back(1).filter(|blob| is_file && !before.contains(blob));
        let first = words.get(words.len() / 2).filter(|id| id.contains(|digit| digit != '0'));
        visit(Change { commit, path, blob: blob.copied(), has_file: is_file, before: first.copied() });
    }
}
