//! How far a push can rely on the remote-tracking branches.
//!
//! They may be stale: the server may have deleted a branch and collected its objects, or the remote's URL may now lead to
//! another server. git-lfs logs in a second time on each push to find out. We do that only if there is reason for doubt.

use std::collections::HashSet;

use anyhow::Result;

use super::local::Local;
use super::progress::Progress;
use super::remote::Remote;
use super::{scan, upload};
use crate::object::Object;
use crate::repo::refs::Ref;

/// The server is asked about this many of the newest objects, from this many commits.
const SAMPLE_OBJECTS: usize = 20;
const SAMPLE_COMMITS: &str = "--max-count=100";

pub struct Tracking<'a> {
    pub local: &'a Local,
    /// The remote's name.
    pub name: &'a str,
    /// Where the commits go, as a URL or a remote's name.
    pub destination: &'a str,
}

impl Tracking<'_> {
    /// Commits beyond the `known` ones whose objects need not be offered. These are the tips of the long-lived branches,
    /// if the server has their newest objects.
    pub fn trusted(&self, remote: &mut Remote, known: &[String]) -> Result<Vec<String>> {
        let names = ["HEAD", "main", "master"].map(|branch| format!("refs/remotes/{}/{branch}", self.name));
        let mut ids = self.local.git.existing(names.iter().map(String::as_str))?;
        ids.retain(|id| !known.contains(id));
        if ids.is_empty() {
            return Ok(ids);
        }
        let tips: Vec<Ref> = ids.iter().map(|id| Ref { name: id.clone(), id: id.clone() }).collect();
        let versions = scan::sample(self.local, &tips, &[SAMPLE_COMMITS])?;
        let sample: Vec<Object> = versions.iter().rev().take(SAMPLE_OBJECTS).map(|version| version.object).collect();
        let missing = remote.with_reconnects(&Progress::hidden(), |connection| upload::missing(connection, &sample))?;
        if !sample.is_empty() && missing.is_empty() {
            return Ok(ids);
        }
        self.local.git.existing(self.branches_on_server().iter().map(|branch| branch.id.as_str()))
    }

    /// The tips of the tracking branches that the server still has a branch for, which is what git-lfs relies on.
    pub fn not_deleted(&self) -> Result<Vec<String>> {
        let names: HashSet<String> = self.branches_on_server().into_iter().map(|branch| branch.name).collect();
        Ok(self
            .local
            .git
            .refs()?
            .into_iter()
            .filter(|found| names.contains(&found.name))
            .map(|found| found.id)
            .collect())
    }

    /// Each has the name of its tracking branch. This logs in, and finds none if only the LFS server can be reached.
    fn branches_on_server(&self) -> Vec<Ref> {
        let listing =
            self.local.git.lossy_output(&["ls-remote", "--heads", "--", self.destination]).unwrap_or_default();
        let branches = listing.lines().filter_map(|line| line.split_once("\trefs/heads/"));
        branches
            .map(|(id, branch)| Ref { name: format!("refs/remotes/{}/{branch}", self.name), id: id.to_owned() })
            .collect()
    }
}
