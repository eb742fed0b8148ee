//! What the stand-in for ssh tells the bridge.

use std::path::PathBuf;

use crate::object::Direction;
use crate::sync::cache;
use crate::sync::ssh::Ssh;

/// A git-lfs process, and the repository on a server that it wants to reach.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Caller {
    pub ssh: Ssh,
    pub path: String,
    pub direction: Direction,
    /// Its working directory, and its `lfs` directory.
    pub directory: PathBuf,
    pub store: PathBuf,
    /// What `lfs.sshtransfer` says for any URL of this host.
    pub protocols: Vec<String>,
    /// Whether it would share a login, as it does unless `lfs.ssh.automultiplex` is false.
    pub may_share: bool,
    /// Whether it authenticates only once. Otherwise we cannot tell a retry from a new batch.
    pub may_postpone: bool,
    /// Its arguments, if it is the child of our `fetch`.
    pub fetch_args: Option<String>,
    /// Whether it is known to be `git lfs filter-process`.
    #[serde(default)]
    pub is_filter: bool,
    pub cache: Option<cache::Config>,
}

impl Caller {
    /// `None` for any command but `fetch`.
    pub fn fetches_with(&self, flags: &[&str]) -> Option<bool> {
        Some(self.fetch_args.as_ref()?.split(' ').any(|arg| flags.contains(&arg)))
    }
}
