//! What commits change, with a number of git processes that does not depend on how many commits there are.

use std::collections::{HashMap, HashSet};
use std::io::BufRead;

use anyhow::{Context, Result};

use super::git::Git;
use super::id::{BlobId, CommitId, is_null};
use super::refs::{GITLINK_MODE, is_file};

/// Arguments for `git rev-list` that leave out the commits which some ref leads to already.
pub const NEW_COMMITS: [&str; 2] = ["--not", "--all"];

const PAIRS_PER_COMMAND_LINE: usize = 5000;

/// One path that one commit changes, adds or deletes.
pub struct Change<'a> {
    pub commit: CommitId,
    pub path: &'a [u8],
    /// The content of the file, unless the commit only moves that content from another path.
    pub blob: Option<BlobId>,
    /// The content that the first parent has at this path.
    pub before: Option<BlobId>,
    /// Whether the first parent has a submodule there instead.
    pub was_gitlink: bool,
    /// The content of the file, if the commit has a regular file at this path.
    pub after: Option<BlobId>,
    /// The commit of a submodule, if the commit has one at this path.
    pub gitlink: Option<CommitId>,
}

/// When a commit was made, and by whom.
pub struct Authorship {
    /// In Unix time, by the committer's clock.
    pub committed_at: i64,
    pub name: String,
    pub email: String,
}

/// One parent of a merge, and the parent that it was merged with.
struct MergeSide<'a> {
    merge: &'a str,
    parent: &'a str,
    other_parent: &'a str,
}

impl Git {
    /// Visits the changes of the commits that `git rev-list` gives for `tips` (one to a line) and `options`, newest
    /// first. A merge changes only what differs from all its parents.
    pub fn changes(&self, tips: &str, options: &[&str], visit: &mut dyn FnMut(Change<'_>)) -> Result<()> {
        let commits = self.output(&[&["rev-list", "--stdin"], options].concat(), tips)?;
        self.diff(&commits, visit)
    }

    /// Visits what the new merges behind `tips` drop: each path that one side had changed since the merge base, and at
    /// which the merge has something else. `Change::before` is what the merge has.
    pub fn dropped_by_new_merges(&self, tips: &str, visit: &mut dyn FnMut(Change<'_>)) -> Result<()> {
        let args = [&["rev-list", "--stdin", "--merges", "--parents"], &NEW_COMMITS[..]].concat();
        let merges = self.output(&args, tips)?;
        let sides: Vec<MergeSide<'_>> = merges.lines().flat_map(sides_of_merge).collect();

        // diff-tree lets us give a commit other parents, and shows where it differs from all of them. With the merge and
        // the merge bases as the parents of a side, that is what the side changed and the merge did not take.
        let mut input = String::new();
        let mut unrelated = HashSet::new();
        for sides in sides.chunks(PAIRS_PER_COMMAND_LINE) {
            for (side, bases) in sides.iter().zip(self.merge_bases(sides)?) {
                if bases.is_empty() {
                    unrelated.insert(side.parent);
                }
                input += &format!("{} {}", side.parent, side.merge);
                input.extend(bases.iter().flat_map(|base| [" ", base]));
                input += "\n";
            }
        }
        self.diff(&input, &mut |change| {
            // Without a merge base, a side that lacks the path has not deleted it.
            if change.after.is_some() || !unrelated.contains(change.commit.as_str()) {
                visit(change);
            }
        })
    }

    /// `git merge-base` takes only one pair. But for each `A...B`, `git rev-parse` prints B, A, and each base as `^ID`.
    fn merge_bases(&self, sides: &[MergeSide<'_>]) -> Result<Vec<Vec<String>>> {
        let pairs: Vec<String> = sides.iter().map(|side| format!("{}...{}", side.parent, side.other_parent)).collect();
        let args: Vec<&str> = ["rev-parse"].into_iter().chain(pairs.iter().map(String::as_str)).collect();
        let answer = self.output(&args, "")?;
        let mut lines = answer.lines().peekable();
        let mut all_bases = Vec::new();
        for _ in sides {
            let _the_pair = (lines.next(), lines.next());
            let mut bases = Vec::new();
            while let Some(line) = lines.next_if(|line| line.starts_with('^')) {
                bases.push(line[1..].to_owned());
            }
            all_bases.push(bases);
        }
        Ok(all_bases)
    }

    /// Each line is a commit, perhaps followed by the commits to compare it with in place of its parents.
    pub fn diff(&self, commits: &str, visit: &mut dyn FnMut(Change<'_>)) -> Result<()> {
        if commits.is_empty() {
            return Ok(());
        }
        let args =
            ["diff-tree", "--stdin", "-z", "-r", "-c", "--raw", "--root", "--no-renames", "--ignore-submodules=none"];
        self.stream(&args, commits, |output| {
            // The output is a commit's id, then a record and a path for each change, then the next commit's id.
            let mut fields = output.split(0);
            let mut commit = None;
            let mut records = Vec::new();
            while let Some(field) = fields.next() {
                let field = String::from_utf8(field?)?;
                if field.starts_with(':') {
                    let path = fields.next().context("git diff-tree stopped half-way")??;
                    records.push(DiffRecord::parse(&field, path).context("git diff-tree printed a malformed record")?);
                } else {
                    visit_commit(commit, &records, visit);
                    commit = Some(CommitId::parse(&field)?);
                    records.clear();
                }
            }
            visit_commit(commit, &records, visit);
            Ok(())
        })
    }

    /// When each of these commits (one to a line) was made, and by whom.
    pub fn authorship(&self, commits: &str) -> Result<HashMap<CommitId, Authorship>> {
        let format = "--format=%H%x00%ct%x00%an%x00%ae";
        let found: Vec<_> = self.parse_lines(&["rev-list", "--stdin", "--no-walk", format], commits, |line| {
            // Every other line is `commit ID`.
            let [commit, time, name, email] = line.split('\0').collect::<Vec<_>>()[..] else { return Ok(None) };
            let committed_at = time.parse().unwrap_or(0);
            Ok(Some((CommitId::parse(commit)?, Authorship { committed_at, name: name.into(), email: email.into() })))
        })?;
        Ok(found.into_iter().flatten().collect())
    }
}

/// `line` is the id of a merge, followed by those of its parents.
fn sides_of_merge(line: &str) -> Vec<MergeSide<'_>> {
    let ids: Vec<&str> = line.split(' ').collect();
    let [merge, first, others @ ..] = &ids[..] else { return Vec::new() };
    let first_side = others.first().map(|second| MergeSide { merge, parent: first, other_parent: second });
    let other_sides = others.iter().map(|parent| MergeSide { merge, parent, other_parent: first });
    first_side.into_iter().chain(other_sides).collect()
}

/// One line of `git diff-tree --raw`.
struct DiffRecord {
    path: Vec<u8>,
    /// What each parent has at the path.
    in_parents: Vec<Option<BlobId>>,
    was_gitlink: bool,
    file: Option<BlobId>,
    gitlink: Option<CommitId>,
}

impl DiffRecord {
    /// A record has a colon for each parent, the modes of each parent and of the commit, their ids in the same order, and a
    /// status.
    fn parse(record: &str, path: Vec<u8>) -> Option<Self> {
        let words: Vec<&str> = record.trim_start_matches(':').split(' ').collect();
        let (_status, modes_and_ids) = words.split_last()?;
        let (modes, ids) = modes_and_ids.split_at(modes_and_ids.len() / 2);
        let ((mode, parent_modes), (id, parent_ids)) = (modes.split_last()?, ids.split_last()?);
        let in_parent = |(mode, id): (&&str, &&str)| {
            (*mode != GITLINK_MODE && !is_null(id)).then(|| BlobId::parse(id)).transpose().ok()
        };
        Some(Self {
            path,
            in_parents: parent_modes.iter().zip(parent_ids).map(in_parent).collect::<Option<_>>()?,
            was_gitlink: parent_modes.first() == Some(&GITLINK_MODE),
            file: is_file(mode).then(|| BlobId::parse(id)).transpose().ok()?,
            gitlink: (*mode == GITLINK_MODE).then(|| CommitId::parse(id)).transpose().ok()?,
        })
    }
}

fn visit_commit(commit: Option<CommitId>, records: &[DiffRecord], visit: &mut dyn FnMut(Change<'_>)) {
    let Some(commit) = commit else { return };
    let known: HashSet<&BlobId> = records.iter().flat_map(|record| &record.in_parents).flatten().collect();
    for DiffRecord { path, in_parents, was_gitlink, file, gitlink } in records {
        let (blob, before) = (file.filter(|id| !known.contains(id)), in_parents.first().copied().flatten());
        visit(Change { commit, path, blob, before, was_gitlink: *was_gitlink, after: *file, gitlink: *gitlink });
    }
}
