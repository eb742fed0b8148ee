//! A repository that has been found.

use std::path::PathBuf;

use super::git::{Git, Setting};
use super::name::RepoName;

/// A repository's name, and its directories.
#[derive(Clone, Debug)]
pub struct Repo {
    /// What rules, tokens and URLs call it.
    pub name: RepoName,
    /// The common git directory, which holds `objects` and `lfs`. The path has no symbolic links in it.
    pub dir: PathBuf,
    /// The directory to hand to git. It differs from `dir` for a linked work tree, which has a HEAD of its own.
    pub git_dir: PathBuf,
}

impl Repo {
    pub fn git(&self) -> Git {
        Git::new(self.dir.clone(), Setting::Server)
    }

    pub fn git_in_hook(&self) -> Git {
        Git::new(self.dir.clone(), Setting::Hook)
    }
}
