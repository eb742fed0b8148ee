//! The second rule: the user has not pulled the last change to the file.

use std::collections::BTreeSet;

use anyhow::{Context, Result};

use super::versions::{Tip, Version, Versions};
use crate::repo::file_history::LastChange;
use crate::repo::id::CommitId;
use crate::repo::pointer;
use crate::store::{Holdings, LockPath};

/// Of the commits after a deletion, so many are searched for an object that the user has had.
const MAX_LATER_COMMITS: &str = "--max-count=1000";

/// What is known of the user's clone.
pub struct Evidence<'a> {
    pub versions: &'a Versions<'a>,
    pub user: &'a str,
    pub holdings: Holdings,
    /// The newest commit that the client has, if it says so.
    pub commit: Option<&'a str>,
}

impl Evidence<'_> {
    /// The change on the user's own branch that they have missed.
    pub fn not_pulled(&self, tip: &Tip<'_>, path: &LockPath, ignore_case: bool) -> Result<Option<LastChange>> {
        if tip.version.is_absent() {
            return self.missed_deletion(tip, &path.pathspecs(ignore_case));
        }
        self.lacks(tip)?.then(|| self.last_change(tip)).transpose()
    }

    /// Whether the user is known never to have had the tip's version.
    pub fn lacks(&self, tip: &Tip<'_>) -> Result<bool> {
        match self.commit {
            Some(commit) => {
                Ok(self.versions.git.missed_change(tip.branch.commit, &self.versions.pathspecs(), commit)?.is_some())
            }
            None => Ok(self.never_had(&tip.version)),
        }
    }

    /// Whether the user has had the tip's version, as far as can be told. Nothing shows who has pulled a deletion, or a file
    /// outside LFS. For an object from before the receipts, it speaks against them if they have one for `older` only.
    pub fn has_had(&self, tip: &Tip<'_>, older: &Tip<'_>) -> Result<bool> {
        let has_receipt = |tip: &Tip<'_>| tip.version.objects().any(|oid| self.holdings.has_had(oid));
        let may_have_had = tip.version.objects().next().is_some() && (has_receipt(tip) || !has_receipt(older));
        Ok((self.commit.is_some() || may_have_had) && !self.lacks(tip)?)
    }

    /// Where no receipt says who uploaded a version, the name of the commit's author decides.
    pub fn is_own(&self, tip: &Tip<'_>, change: &LastChange) -> bool {
        let has_uploaded = tip.version.objects().find_map(|oid| self.holdings.has_uploaded(oid));
        has_uploaded.unwrap_or_else(|| change.author.eq_ignore_ascii_case(self.user))
    }

    pub fn last_change(&self, tip: &Tip<'_>) -> Result<LastChange> {
        let change = self.versions.git.last_change(tip.branch.commit, &self.versions.pathspecs())?;
        change.context("git rev-list found no commit that changes the file")
    }

    fn never_had(&self, version: &Version) -> bool {
        version.objects().any(|oid| self.holdings.lacks(oid))
    }

    /// The commit that deleted or moved the file, if the user may still have the file in their work tree.
    fn missed_deletion(&self, tip: &Tip<'_>, pathspecs: &[String]) -> Result<Option<LastChange>> {
        let (git, head) = (self.versions.git, tip.branch.commit);
        let Some(deletion) = git.last_change(head, pathspecs)? else { return Ok(None) };
        let changes = git.commits_changing(&[head], None, pathspecs)?;
        let mut earlier = self.versions.at(&changes)?;
        earlier.retain(|version| !version.is_absent());
        let is_missed = match self.commit {
            _ if earlier.is_empty() => false,
            Some(commit) => !git.is_ancestor(&deletion.commit, commit)?,
            None => {
                !self.is_own(tip, &deletion)
                    && earlier.iter().any(|version| !self.never_had(version))
                    && !self.has_had_object_since(deletion.commit, head)?
            }
        };
        Ok(is_missed.then_some(deletion))
    }

    /// A deletion has no object of its own, but one that came with it or after it shows that the user has pulled it.
    fn has_had_object_since(&self, commit: CommitId, head: CommitId) -> Result<bool> {
        let git = self.versions.git;
        let later =
            git.output(&["rev-list", "--ancestry-path", MAX_LATER_COMMITS, &format!("{commit}..{head}")], "")?;
        let (mut added, mut replaced) = (BTreeSet::new(), BTreeSet::new());
        // Newest first, so a blob that has merely come back is known by the end.
        git.diff(&format!("{later}{commit}\n"), &mut |change| {
            replaced.extend(change.before);
            if let Some(blob) = change.blob {
                replaced.remove(&blob);
                added.insert(blob);
            }
        })?;
        // A copy of an older file proves nothing either.
        git.files_in(&format!("{commit}^"), &mut |blob, _| _ = added.remove(&blob))?;
        let objects = pointer::among(git, added.difference(&replaced).copied())?;
        Ok(objects.values().any(|object| self.holdings.has_had(object.oid)))
    }
}
