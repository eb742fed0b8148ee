//! Git repositories: finding one from the path that a client sent, and reading its history and pointers with git.

mod blobs;
pub mod git;
mod git_dir;
pub mod history;
mod name;
pub mod pointer;
pub mod refs;
mod search;
pub mod settings;

pub use git_dir::Repo;
pub use name::RepoName;
pub use search::{Missing, Root};
