//! The name of a repository.

use std::fmt;
use std::path::Path;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::text::quoted;

/// The path below the root, without `.git`. Outside any root it is the absolute path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RepoName(String);

impl RepoName {
    /// The name for a git directory, whose path is relative to the root.
    pub fn of(git_dir: &Path) -> Self {
        let path = git_dir.to_string_lossy();
        let path = path.trim_end_matches('/');
        let path = path.strip_suffix("/.git").unwrap_or(path);
        Self(path.strip_suffix(".git").unwrap_or(path).to_owned())
    }

    /// A name for a new repository, which is safe in a shell, a URL and the configuration.
    pub fn parse(text: &str) -> Result<Self> {
        let name = Self::of(text.trim_start_matches('/').as_ref());
        let plain = |part: &str| {
            part.starts_with(|c: char| c.is_alphanumeric() || c == '_')
                && part.chars().all(|c| c.is_alphanumeric() || "._-@+ ".contains(c))
                && !(part.ends_with(' ') || part.ends_with(".git") || part.contains("  "))
        };
        ensure!(
            name.0.split('/').all(plain),
            "{} is not a repository name; use letters, digits, spaces and . _ - @ +, with / between directories",
            quoted(text)
        );
        Ok(name)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for RepoName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
