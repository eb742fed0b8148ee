//! The two committed files that send a clone to other repositories, and the URLs in them.

use std::collections::BTreeSet;
use std::io::Read;

use anyhow::Result;

use super::git::Git;
use super::id::BlobId;

/// No real file of either kind comes near this.
const MAX_SIZE: u64 = 16 << 20;

/// For advice: a git whose `lfs push` uploads to REMOTE itself, whatever `.lfsconfig` says.
pub const GIT_PAST_LFSCONFIG: &str = r#"git -c lfs.pushurl="$(git remote get-url --push REMOTE)""#;

/// For advice: how to work with a repository's own objects and locks, whatever `.lfsconfig` says.
pub const USE_OWN_STORE: &str =
    "to use its own store, run 'git clone -c lfs.url=URL -c lfs.pushurl=URL URL', with its address for each URL";

/// A committed file that names other repositories.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum LinkFile {
    /// It names the server that has the LFS objects.
    LfsConfig,
    /// It names the submodules.
    GitModules,
}

impl LinkFile {
    pub fn path(self) -> &'static str {
        match self {
            Self::LfsConfig => ".lfsconfig",
            Self::GitModules => ".gitmodules",
        }
    }

    pub fn at(path: &[u8]) -> Option<Self> {
        [Self::LfsConfig, Self::GitModules].into_iter().find(|file| file.path().as_bytes() == path)
    }

    fn keys(self) -> &'static str {
        match self {
            Self::LfsConfig => r"^(lfs\.(push)?url|remote\..*\.lfs(push)?url)$",
            Self::GitModules => r"^submodule\..*\.url$",
        }
    }
}

impl Git {
    /// The URLs in one version of the file, with those that are only for pushing last. A file that git cannot parse
    /// sends no client anywhere.
    pub fn urls_in(&self, file: LinkFile, blob: BlobId) -> Vec<String> {
        let list = || {
            // `git config --blob` fails on a byte order mark, which git accepts in the work tree.
            let mut bytes = Vec::new();
            self.stream(&["cat-file", "blob", &blob], "", |output| {
                Ok(output.take(MAX_SIZE).read_to_end(&mut bytes)?)
            })?;
            let args = ["config", "--null", "--no-includes", "--file", "-", "--get-regexp", file.keys()];
            self.output(&args, String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}'))
        };
        let listing = list().unwrap_or_default();
        let mut entries: Vec<(&str, &str)> = listing.split('\0').filter_map(|entry| entry.split_once('\n')).collect();
        entries.sort_by_key(|(key, _)| key.ends_with("pushurl"));
        entries.into_iter().map(|(_, url)| url.to_owned()).filter(|url| !url.is_empty()).collect()
    }

    pub fn head_names_lfs_server(&self) -> bool {
        self.urls_at(LinkFile::LfsConfig, &["HEAD"]).is_ok_and(|urls| !urls.is_empty())
    }

    /// The URLs that the file has at any of these revisions, each once and in their order.
    pub fn urls_at(&self, file: LinkFile, revisions: &[&str]) -> Result<Vec<String>> {
        let mut blobs = self.blobs_at(revisions.iter().map(|&revision| (revision, file.path())))?;
        let (mut seen_blobs, mut seen_urls) = (BTreeSet::new(), BTreeSet::new());
        blobs.retain(|blob| seen_blobs.insert(*blob));
        let urls = blobs.into_iter().flatten().flat_map(|blob| self.urls_in(file, blob));
        Ok(urls.filter(|url| seen_urls.insert(url.clone())).collect())
    }
}
