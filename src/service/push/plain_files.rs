//! `push.requirePointers` and `push.maxBlobSize`: the files that a push must not put into git itself.
//!
//! Only what the new commits do counts. A mistake that the server has already may stay, move and be merged.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::thread;

use anyhow::Result;
use indicatif::HumanBytes;

use super::contents::{Contents, NewChange, TaggedFile};
use super::migration::{self, Ambiguous};
use crate::config::Push;
use crate::repo::attributes::{self, Filter};
use crate::repo::git::Git;
use crate::repo::id::{BlobId, CommitId};
use crate::repo::plain_files;
use crate::repo::refs::Ref;
use crate::text::quoted_bytes;

const PREPARATION: &str = "install git-lfs if you lack it, be on a branch that ends in them (make one if HEAD is \
    detached), put uncommitted changes aside with 'git stash' (pop them at the end, and copy any file that you have \
    marked assume-unchanged)";

const BY_HAND: &str = "git-lfs cannot repair this; rewrite these commits so that each has the file in LFS or may have it plain, \
    and push again";

/// The check of one push.
pub struct Check<'a> {
    pub rules: &'a Push,
    pub git: &'a Git,
    pub refs: &'a [Ref],
    pub contents: &'a Contents,
}

struct Mistake {
    commit: CommitId,
    path: Vec<u8>,
    blob: BlobId,
    cause: Cause,
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Attributes,
    Size,
}

impl Mistake {
    fn new(change: &NewChange, blob: BlobId, cause: Cause) -> Self {
        Self { commit: change.commit, path: change.path.clone(), blob, cause }
    }
}

impl<'a> Check<'a> {
    /// Returns a line for each path, and then the fix. There are none if the push may go in.
    pub fn reasons(&self) -> Result<Vec<String>> {
        Ok([self.reasons_in_tags(), self.reasons_in_commits()?].concat())
    }

    fn reasons_in_tags(&self) -> Vec<String> {
        let describe = |TaggedFile { tag, path, blob }: &TaggedFile| {
            self.describe_size(&format!("{} in {tag}", quoted_bytes(path)), *blob)
        };
        let too_large = self.contents.tagged.iter().filter(|file| self.is_too_large(file.blob));
        let mut lines: Vec<String> = too_large.map(describe).collect();
        if !lines.is_empty() {
            lines.push("leave that tag out of the push, or commit the file with git-lfs and tag the commit".to_owned());
        }
        lines
    }

    fn reasons_in_commits(&self) -> Result<Vec<String>> {
        let new = self.plain_changes().filter(|(change, blob)| !change.is_move && self.is_too_large(*blob));
        let mut mistakes = Vec::from_iter(new.map(|(change, blob)| Mistake::new(change, blob, Cause::Size)));
        if self.rules.require_pointers {
            // Both mostly wait for git.
            let (tracked, committed) = thread::scope(|scope| {
                let (tracked, committed) = (scope.spawn(|| self.newly_tracked()), self.committed_plain());
                (tracked.join().expect("the search does not panic"), committed)
            });
            mistakes.extend(tracked?.into_iter().chain(committed?));
        }
        self.excuse_merges(&mut mistakes)?;
        if mistakes.is_empty() {
            return Ok(Vec::new());
        }
        // The repair must convert a large file under each name that it gets in this push.
        let large: HashSet<BlobId> =
            mistakes.iter().filter(|found| found.cause == Cause::Size).map(|found| found.blob).collect();
        let moves = self.plain_changes().filter(|(change, blob)| change.is_move && large.contains(blob));
        mistakes.splice(..0, moves.map(|(change, blob)| Mistake::new(change, blob, Cause::Size)));
        // The last one for a path is its oldest, and is against the attributes if any is.
        let by_path: BTreeMap<&[u8], &Mistake> = mistakes.iter().map(|found| (&found.path[..], found)).collect();
        let describe = |Mistake { commit, path, blob, cause }: &Mistake| {
            let file = format!("{} in commit {commit:.12}", quoted_bytes(path));
            match cause {
                Cause::Attributes => format!("{file} should be an LFS pointer, as .gitattributes says filter=lfs"),
                Cause::Size => self.describe_size(&file, *blob),
            }
        };
        Ok(by_path.values().copied().map(describe).chain([self.advice(&mistakes)?]).collect())
    }

    fn is_too_large(&self, blob: BlobId) -> bool {
        self.rules.max_blob_size.is_some_and(|limit| self.contents.sizes[&blob] as u64 > limit)
            && !self.contents.pointers.contains_key(&blob)
    }

    fn describe_size(&self, file: &str, blob: BlobId) -> String {
        let (size, limit) =
            (HumanBytes(self.contents.sizes[&blob] as u64), HumanBytes(self.rules.max_blob_size.unwrap_or(0)));
        format!("{file} has {size} and is not in LFS; this server's push.maxBlobSize is {limit}")
    }

    /// Each with its blob, which is no pointer. git-lfs leaves an empty file as it is.
    fn plain_changes(&self) -> impl Iterator<Item = (&'a NewChange, BlobId)> {
        let files = self.contents.changes.iter().filter_map(|change| Some((change, change.after?)));
        files.filter(|(_, blob)| self.contents.sizes[blob] > 0 && !self.contents.pointers.contains_key(blob))
    }

    fn commits_that_change_attributes(&self) -> impl Iterator<Item = CommitId> {
        let changes = self.contents.changes.iter().filter(|change| attributes::directory_of(&change.path).is_some());
        changes.map(|change| change.commit)
    }

    /// The plain files that a commit adds or changes where its attributes ask for a pointer.
    fn committed_plain(&self) -> Result<Vec<Mistake>> {
        let (changes, stand_ins): (Vec<_>, _) = (self.plain_changes().collect(), self.stand_ins());
        let files =
            Vec::from_iter(changes.iter().map(|(change, _)| (stand_ins[&change.commit].as_str(), &change.path[..])));
        let in_lfs = changes.into_iter().zip(self.git.are_in_lfs(&files)?).filter(|(_, is_in_lfs)| *is_in_lfs);
        let (moves, mut found): (Vec<_>, Vec<_>) = in_lfs.map(|(file, _)| file).partition(|(change, _)| change.is_move);

        // A move is a mistake only if the file was allowed to be plain where it came from.
        let earlier = self.contents.changes.iter().filter(|_| !moves.is_empty());
        let sources: HashMap<(CommitId, BlobId), &[u8]> =
            earlier.filter_map(|change| Some(((change.commit, change.before?), &change.path[..]))).collect();
        let origin = |&(change, blob): &(&'a NewChange, BlobId)| {
            let source = sources.get(&(change.commit, blob)).copied().unwrap_or(&change.path);
            (self.contents.commits.parents(change.commit)[0].as_str(), source)
        };
        let were_in_lfs = self.git.are_in_lfs(&moves.iter().map(origin).collect::<Vec<_>>())?;
        found.extend(moves.iter().zip(were_in_lfs).filter(|(_, was_in_lfs)| !was_in_lfs).map(|(file, _)| file));
        Ok(found.into_iter().map(|(change, blob)| Mistake::new(change, blob, Cause::Attributes)).collect())
    }

    /// For each commit that changes anything, the oldest one in a straight line that has the same attributes. So git
    /// looks for the attributes of a thousand commits only once.
    fn stand_ins(&self) -> HashMap<CommitId, CommitId> {
        let mut stand_ins: HashMap<CommitId, CommitId> =
            self.commits_that_change_attributes().map(|id| (id, id)).collect();
        for change in &self.contents.changes {
            let (mut commit, mut line) = (change.commit, Vec::new());
            while let (None, [parent]) = (stand_ins.get(&commit), self.contents.commits.parents(commit)) {
                line.push(commit);
                commit = *parent;
            }
            let stand_in = *stand_ins.entry(commit).or_insert(commit);
            stand_ins.extend(line.into_iter().map(|commit| (commit, stand_in)));
        }
        stand_ins
    }

    /// The plain files that a commit leaves as they are, although it gives their paths to git-lfs. It is usual to convert
    /// them in the next commit, so they count only if a pushed tip still has them.
    fn newly_tracked(&self) -> Result<Vec<Mistake>> {
        let with_parent = |commit| match self.contents.commits.parents(commit) {
            [parent] => Some((commit, *parent)),
            _ => None,
        };
        let commits: BTreeMap<CommitId, CommitId> =
            self.commits_that_change_attributes().filter_map(with_parent).collect();
        let mut mistakes = Vec::new();
        if commits.is_empty() {
            return Ok(mistakes);
        }
        let mut at_tips = plain_files::at_tips(self.git, self.refs, &self.contents.pointers)?;
        at_tips.retain(|file| !file.path.contains(&b'\n'));
        let pairs = Vec::from_iter(commits.iter().flat_map(|commit| at_tips.iter().map(move |file| (commit, file))));
        let files =
            pairs.iter().flat_map(|((commit, parent), file)| [commit, parent].map(|id| (id.as_str(), &file.path[..])));
        let in_lfs = self.git.are_in_lfs(&files.collect::<Vec<_>>())?;
        for (((commit, _), file), _) in pairs.iter().zip(in_lfs.chunks(2)).filter(|(_, both)| both == &[true, false]) {
            mistakes.push(Mistake {
                commit: **commit,
                path: file.path.clone(),
                blob: file.blob,
                cause: Cause::Attributes,
            });
        }
        let mut blobs =
            self.git.blobs_at(mistakes.iter().map(|found| (found.commit.as_str(), &found.path)))?.into_iter();
        mistakes.retain(|found| blobs.next().flatten() == Some(found.blob));
        Ok(mistakes)
    }

    /// A merge differs from all its parents where one side has moved a file that the other has changed.
    fn excuse_merges(&self, mistakes: &mut Vec<Mistake>) -> Result<()> {
        let merged =
            |found: &Mistake| Some(self.contents.commits.parents(found.commit)).filter(|parents| parents.len() > 1);
        let sides: HashSet<&str> = mistakes.iter().filter_map(merged).flatten().map(CommitId::as_str).collect();
        if !sides.is_empty() {
            let carried = self.git.contents_of_tips(&Vec::from_iter(sides), &[])?;
            mistakes.retain(|found| merged(found).is_none() || !carried.contains_key(&found.blob.into()));
        }
        Ok(())
    }

    fn advice(&self, mistakes: &[Mistake]) -> Result<String> {
        // The line that a migration adds can lose against an exception, which would leave a bare pointer.
        let (paths, heads) =
            (BTreeSet::from_iter(mistakes.iter().map(|found| &found.path[..])), self.contents.commits.heads());
        let mut files = Vec::from_iter(mistakes.iter().map(|found| (found.commit.as_str(), &found.path[..])));
        files.extend(heads.iter().flat_map(|head| paths.iter().map(|path| (head.as_str(), *path))));
        if let Some(index) = self.git.filters_of(&files)?.iter().position(|filter| *filter == Filter::Other) {
            let (commit, path) = (files[index].0, quoted_bytes(files[index].1));
            return Ok(format!("commit {commit:.12} keeps {path} out of LFS by a .gitattributes, so {BY_HAND}"));
        }
        let migration = match migration::command(self.git, self.refs, self.contents, &paths)? {
            Ok(command) => command,
            Err(Ambiguous { path, other }) => {
                let [path, other] = [path, &other].map(quoted_bytes);
                return Ok(format!("a migration of {path} would convert {other} too, so {BY_HAND}"));
            }
        };
        let is_first_push = self.contents.commits.bases().is_empty();
        let other_way = "; or to keep this history as it is, ask the administrator to use repo import";
        Ok(format!(
            "to repair these commits, {PREPARATION}, then run 'git lfs install', '{migration}' and 'git lfs checkout', \
             and push again{}",
            if is_first_push { other_way } else { "" }
        ))
    }
}
