//! Whether a lock request is stale, and the line that tells its user why.

use std::collections::{BTreeSet, HashSet};

use anyhow::Result;

use super::branches::{self, Tip};
use crate::config::{Locks, values};
use crate::object::Oid;
use crate::repo::file_history::{Branch, LastChange};
use crate::repo::git::Git;
use crate::repo::pointer::{self, Pointers};
use crate::store::{Holdings, LockPath};

pub struct LockRequest<'a> {
    pub path: LockPath,
    pub on_ref: Option<&'a str>,
    /// The newest commit that the client has of that ref, if it says so.
    pub commit: Option<&'a str>,
}

/// Why a request is stale.
pub struct Staleness {
    /// One line that names the path, the branch and the author, and says what to do.
    pub message: String,
    /// The commit that the user lacks.
    pub commit: String,
}

pub struct Check<'a> {
    pub git: Git,
    pub settings: &'a Locks,
    pub user: &'a str,
    pub request: &'a LockRequest<'a>,
    pub holdings: Holdings,
}

impl Check<'_> {
    pub fn run(&self, branches: &[Branch]) -> Result<Option<Staleness>> {
        let on_ref = self.request.on_ref.map(values::full_ref);
        let named = branches.iter().find(|branch| Some(&branch.name) == on_ref.as_ref());
        let Some(requested) = named.or_else(|| branches.iter().find(|branch| branch.is_default)) else {
            return Ok(None);
        };
        let counts = |branch: &&Branch| *branch != requested && self.settings.counts_branch(&branch.name);
        let selected: Vec<&Branch> = [requested].into_iter().chain(branches.iter().filter(counts)).collect();

        let path = self.request.path.name_tests(self.settings.ignore_case);
        let commits: Vec<&str> = selected.iter().map(|branch| branch.commit.as_str()).collect();
        let found = selected.into_iter().zip(self.git.find_files(&commits, &path)?);
        let mut others: Vec<Tip<'_>> = found.map(|(branch, files)| Tip { branch, files }).collect();
        let requested = others.remove(0);
        if let Some(staleness) = self.not_pulled(&requested)? {
            return Ok(Some(staleness));
        }

        let mut newer = branches::with_newer_versions(&self.git, &path, &requested, others)?;
        // Of several branches with one version, the default one is the most useful to name.
        newer.sort_by_key(|tip| !tip.branch.is_default);
        let mut versions = HashSet::new();
        newer.retain(|tip| versions.insert(tip.files.iter().map(|file| file.id.clone()).collect::<Vec<_>>()));
        let pointers = self.pointers(&newer)?;
        for tip in &newer {
            let spellings = tip.files.iter().chain(&requested.files).map(|file| file.path.as_str());
            let change = self.git.last_change(&tip.branch.commit, &spellings.collect())?;
            // A branch that is not pushed yet may well have been made from the user's own work.
            if named.is_some() || !self.is_own(tip, &pointers, &change) {
                return Ok(Some(self.on_other_branch(tip, requested.branch, change)));
            }
        }
        Ok(None)
    }

    /// The second rule.
    fn not_pulled(&self, tip: &Tip<'_>) -> Result<Option<Staleness>> {
        let pointers = if self.request.commit.is_none() { self.pointers([tip])? } else { Pointers::new() };
        for file in &tip.files {
            let oid = pointers.get(&file.id).map(|object| object.oid);
            let is_lacking = match self.request.commit {
                Some(commit) => self.git.commit_needed(&tip.branch.commit, &file.path, false, commit)?.is_some(),
                None => oid.is_some_and(|oid| self.holdings.lacks(oid)),
            };
            if is_lacking {
                let change = self.git.last_change(&tip.branch.commit, &BTreeSet::from([file.path.as_str()]))?;
                return Ok(Some(self.needs_pull(tip.branch, change, oid)));
            }
        }
        Ok(None)
    }

    fn pointers<'t>(&self, tips: impl IntoIterator<Item = &'t Tip<'t>>) -> Result<Pointers> {
        let blobs: Vec<&String> = tips.into_iter().flat_map(|tip| &tip.files).map(|file| &file.id).collect();
        if blobs.is_empty() { Ok(Pointers::new()) } else { pointer::among(&self.git, blobs.into_iter()) }
    }

    /// Where no receipt says who uploaded a version, the name of the commit's author decides.
    fn is_own(&self, tip: &Tip<'_>, pointers: &Pointers, change: &LastChange) -> bool {
        let object = tip.files.iter().find_map(|file| pointers.get(&file.id));
        let has_uploaded = object.and_then(|object| self.holdings.has_uploaded(object.oid));
        has_uploaded.unwrap_or_else(|| change.author.eq_ignore_ascii_case(self.user))
    }

    fn needs_pull(&self, branch: &Branch, LastChange { commit, author }: LastChange, oid: Option<Oid>) -> Staleness {
        let (path, branch) = (&self.request.path, branch.short_name());
        let mut message = format!(
            "'{path}' has a newer version on {branch}, by {author} in {commit:.10}, which you have not downloaded; pull \
             it before you lock"
        );
        if let Some(oid) = oid {
            // A pull does not download an object that came by another way, so it could never yield a receipt.
            message += &format!(" (if you have it already, run 'git lfs push --object-id REMOTE {oid}')");
        }
        Staleness { message, commit }
    }

    fn on_other_branch(
        &self,
        tip: &Tip<'_>,
        requested: &Branch,
        LastChange { commit, author }: LastChange,
    ) -> Staleness {
        let (path, other, requested) = (&self.request.path, tip.branch.short_name(), requested.short_name());
        let what = if tip.files.is_empty() { "was deleted" } else { "has a newer version" };
        let message = format!(
            "'{path}' {what} on {other}, by {author} in {commit:.10}, which {requested} lacks; merge {other} and push, \
             or work on {other} itself"
        );
        Staleness { message, commit }
    }
}
