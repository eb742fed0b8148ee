//! git's configuration, on top of what git-lfs takes from a repository's `.lfsconfig`.

use std::path::Path;

use anyhow::Result;

use crate::repo::git::Git;

/// Anyone who can commit can write `.lfsconfig`, so git-lfs takes only a few keys from it. These are the ones we use.
const SAFE_KEYS: [&str; 6] =
    ["lfs.url", "lfs.pushurl", "lfs.fetchinclude", "lfs.fetchexclude", "lfs.locksverify", "lfs.allowincompletepush"];

/// Keys and values, in the order in which later ones override earlier ones. As git prints them, a key's section and its
/// last part are in lower case.
#[derive(Clone)]
pub struct Settings(Vec<(String, String)>);

impl Settings {
    pub fn read(git: &Git, work_tree: Option<&Path>) -> Result<Self> {
        let mut entries = read_lfsconfig(git, work_tree)?;
        entries.retain(|(key, _)| {
            SAFE_KEYS.contains(&key.as_str()) || key.starts_with("remote.") && key.ends_with(".lfsurl")
        });
        entries.extend(list(git, &[])?);
        Ok(Self(entries))
    }

    pub fn without_lfsconfig(git: &Git) -> Result<Self> {
        list(git, &[]).map(Self)
    }

    pub fn set(&mut self, key: &str, value: &str) {
        self.0.push((key.to_owned(), value.to_owned()));
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().rev().find(|(found, _)| found == key).map(|(_, value)| value.as_str())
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
        let values = |key| -> Vec<&str> {
            self.in_subsections("remote", key).filter(|(name, _)| *name == remote).map(|(_, url)| url).collect()
        };
        let push_urls = values("pushurl");
        if push_urls.is_empty() { values("url") } else { push_urls }
    }

    /// The names of the remotes, each once.
    pub fn remotes(&self) -> Vec<&str> {
        let mut names: Vec<&str> = self.in_subsections("remote", "url").map(|(name, _)| name).collect();
        names.sort_unstable();
        names.dedup();
        names
    }
}

pub fn is_true(value: &str) -> bool {
    ["true", "yes", "on", "1"].iter().any(|word| value.eq_ignore_ascii_case(word))
}

pub fn variable_is_true(name: &str) -> bool {
    std::env::var(name).is_ok_and(|value| is_true(&value))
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
