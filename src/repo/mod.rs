//! From the path that a client sent to a git directory and its one name; calls to git.

pub mod git;
pub mod history;
mod name;
pub mod pointer;
mod search;
pub mod settings;

use std::path::PathBuf;

pub use name::RepoName;
pub use search::{Missing, Root};

#[derive(Clone, Debug)]
pub struct Repo {
    /// What rules, tokens and URLs call it.
    pub name: RepoName,
    /// The common git directory, which holds `objects` and `lfs`; free of links.
    pub dir: PathBuf,
    /// What to hand to git: differs from `dir` for a linked work tree, which has a HEAD of its own.
    pub git_dir: PathBuf,
}
