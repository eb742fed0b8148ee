//! Git repositories: finding one from the path that a client sent, and reading its history and pointers with git.

#[cfg(server)]
pub mod attributes;
mod blobs;
pub mod file_history;
pub mod git;
#[cfg(server)]
mod git_dir;
pub mod history;
pub mod id;
pub mod links;
#[cfg(server)]
mod name;
#[cfg(server)]
pub mod packs;
#[cfg(server)]
pub mod plain_files;
pub mod pointer;
pub mod refs;
#[cfg(server)]
mod search;
#[cfg(server)]
pub mod settings;
pub mod timeline;
pub mod tip_walk;
pub mod tips;
#[cfg(server)]
pub mod url;

#[cfg(server)]
pub use git_dir::Repo;
#[cfg(server)]
pub use name::RepoName;
#[cfg(server)]
pub use search::{BACKUP_MARKER, Missing, PRIVATE_DIRECTORY, Root, holds_repo};
