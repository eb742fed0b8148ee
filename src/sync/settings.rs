//! git's configuration, on top of what git-lfs takes from a repository's `.lfsconfig`.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::repo::git::{Git, Setting};

/// Anyone who can commit can write `.lfsconfig`, so git-lfs takes only a few keys from it. These are the ones we use.
const SAFE_KEYS: [&str; 3] = ["lfs.url", "lfs.pushurl", "lfs.locksverify"];

/// Tells our `filter.lfs.process` from any other.
pub const FILTER_MARK: &str = "lfs_sync=";

/// The transfer agent that earlier releases have set up.
pub const STANDALONE_AGENT: &str = "lfs-sync";

/// The keys and values, of which later ones override earlier ones. As git prints them, a key's section and its last part
/// are in lower case.
#[derive(Clone, Default)]
pub struct Settings(Vec<(String, String)>);

impl Settings {
    /// What git reads in the current directory, which need not be in a repository.
    pub fn here() -> Result<Self> {
        Self::read(&Git::new(".".into(), Setting::Client))
    }

    pub fn read(git: &Git) -> Result<Self> {
        list(git, &[]).map(Self)
    }

    pub fn above_lfsconfig(self, git: &Git, work_tree: Option<&Path>) -> Result<Self> {
        let is_safe = |key: &str| SAFE_KEYS.contains(&key) || key.starts_with("remote.") && key.ends_with(".lfsurl");
        Ok(Self(read_lfsconfig(git, work_tree)?.into_iter().filter(|(key, _)| is_safe(key)).chain(self.0).collect()))
    }

    pub fn set(&mut self, key: &str, value: &str) {
        self.0.push((key.to_owned(), value.to_owned()));
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.all(key).last()
    }

    fn all(&self, key: impl AsRef<str>) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(found, _)| found == key.as_ref()).map(|(_, value)| value.as_str())
    }

    /// Each `lfs.KEY` and `lfs.URL.KEY`, with its value.
    pub fn for_any_url(&self, key: &str) -> impl Iterator<Item = &(String, String)> {
        self.0.iter().filter(move |(found, _)| found.starts_with("lfs.") && found.rsplit('.').next() == Some(key))
    }

    /// The value of `lfs.URL.KEY` for the longest URL that `url` starts with, or else of `lfs.KEY`.
    pub fn for_url<'a>(&'a self, url: &str, key: &'a str) -> Option<&'a str> {
        let parts = |url: &str| -> Vec<String> {
            url.split('/').filter(|part| !part.is_empty()).map(|part| part.trim_end_matches(".git").into()).collect()
        };
        let matching = self.in_subsections("lfs", key).filter(|(start, _)| parts(url).starts_with(&parts(start)));
        matching.max_by_key(|(start, _)| start.len()).map(|(_, value)| value).or(self.get(&format!("lfs.{key}")))
    }

    pub fn may_share_login(&self) -> bool {
        self.flag("lfs.ssh.automultiplex") != Some(false)
    }

    /// Whether git-lfs is to leave pointers in the work tree.
    pub fn skips_smudge(&self) -> bool {
        let stock_filter = self.all("filter.lfs.process").filter(|command| !command.contains(FILTER_MARK)).last();
        stock_filter.is_some_and(|command| command.split(' ').any(|word| word == "--skip" || word == "-s"))
            || std::env::var("GIT_LFS_SKIP_SMUDGE").is_ok_and(|value| is_true(&value))
    }

    /// git-lfs loads a client certificate that is set for all URLs even for plain HTTP, and fails if it cannot.
    pub fn has_locked_certificate(&self) -> bool {
        let (Some(certificate), Some(key)) = (self.get("http.sslcert"), self.get("http.sslkey")) else { return false };
        [certificate, key]
            .iter()
            .any(|path| !std::fs::read_to_string(expand_home(path)).is_ok_and(|pem| !pem.contains("ENCRYPTED")))
    }

    /// The value of `SECTION.NAME.KEY` for each NAME.
    pub fn in_subsections<'a>(&'a self, section: &'a str, key: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.iter().filter_map(move |(found, value)| {
            let name = found.strip_prefix(section)?.strip_suffix(key)?.strip_prefix('.')?.strip_suffix('.')?;
            Some((name, value.as_str()))
        })
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.get(key).map(is_true)
    }

    /// The URLs that git pushes a remote's commits to.
    pub fn push_urls(&self, remote: &str) -> Vec<&str> {
        let [push_urls, urls] =
            ["pushurl", "url"].map(|key| Vec::from_iter(self.all(format!("remote.{remote}.{key}"))));
        if push_urls.is_empty() { urls } else { push_urls }
    }

    /// The names of the remotes, each once.
    pub fn remotes(&self) -> Vec<&str> {
        let mut names: Vec<&str> = self.in_subsections("remote", "url").map(|(name, _)| name).collect();
        names.sort_unstable();
        names.dedup();
        names
    }
}

pub fn expand_home(path: &str) -> PathBuf {
    path.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest))).unwrap_or_else(|| path.into())
}

pub fn is_true(value: &str) -> bool {
    ["true", "yes", "on", "1"].iter().any(|word| value.eq_ignore_ascii_case(word))
}

/// git-lfs looks in the work tree, then in the index, then in the current commit.
fn read_lfsconfig(git: &Git, work_tree: Option<&Path>) -> Result<Vec<(String, String)>> {
    if let Some(file) = work_tree.map(|top| top.join(".lfsconfig")).filter(|file| file.is_file()) {
        return list(git, &["--no-includes", "--file", &file.to_string_lossy()]);
    }
    match git.blobs_at([("", ".lfsconfig"), ("HEAD", ".lfsconfig")].into_iter())?.into_iter().flatten().next() {
        Some(blob) => list(git, &["--no-includes", "--blob", &blob]),
        None => Ok(Vec::new()),
    }
}

fn list(git: &Git, source: &[&str]) -> Result<Vec<(String, String)>> {
    let listing = git.lossy_output(&[&["config", "--null", "--list"], source].concat())?;
    let parse = |entry: &str| {
        // A key without a value is true.
        let (key, value) = entry.split_once('\n').unwrap_or((entry, "true"));
        (key.to_owned(), value.to_owned())
    };
    Ok(listing.split_terminator('\0').map(parse).collect())
}
