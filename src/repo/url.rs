//! Which repository here a URL may mean.
//!
//! The server does not know under which host names and prefixes clients reach it. So only the end of a URL's path
//! counts, and a URL of another server can be taken for ours. That errs on the side of keeping data.

use percent_encoding::percent_decode_str;

use super::git_dir::Repo;
use super::name::RepoName;
use super::search::Root;

pub fn is_relative(url: &str) -> bool {
    url.starts_with("./") || url.starts_with("../")
}

/// The names that a URL may stand for, longest first. A relative URL starts at the repository `from`, as a submodule's does.
pub fn names_in(url: &str, from: &RepoName) -> Vec<String> {
    let path = if is_relative(url) { format!("{from}/{url}") } else { path_of(url) };
    let path = path.trim_end_matches('/');
    let path = RepoName::of(path.strip_suffix("/info/lfs").unwrap_or(path).as_ref());
    let (mut parts, mut is_exact) = (Vec::new(), is_relative(url));
    for part in path.as_str().split('/') {
        match part {
            "" | "." => {}
            ".." => is_exact &= parts.pop().is_some(),
            part => parts.push(part),
        }
    }
    (0..parts.len()).take(if is_exact { 1 } else { usize::MAX }).map(|start| parts[start..].join("/")).collect()
}

fn path_of(url: &str) -> String {
    if let Some((_, rest)) = url.split_once("://") {
        return percent_decode_str(rest.split_once('/').unwrap_or_default().1).decode_utf8_lossy().into_owned();
    }
    let after_host = url.split_once("]:").or_else(|| url.split_once(':')).filter(|(host, _)| !host.contains('/'));
    after_host.map_or(url, |(_, path)| path).to_owned()
}

impl Root {
    /// Only by all of the URL's path, for where a mistake would be a refusal and not just more kept data.
    pub fn find_by_whole_url(&self, url: &str, from: &RepoName) -> Option<Repo> {
        self.find(names_in(url, from).first()?.as_ref()).ok()
    }

    pub fn find_by_url(&self, url: &str, from: &RepoName) -> Option<Repo> {
        names_in(url, from).iter().find_map(|name| self.find(name.as_ref()).ok())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn names(url: &str) -> String {
        names_in(url, &RepoName::of("art/game".as_ref())).join(" ")
    }

    #[test]
    fn each_form_of_url_gives_the_ends_of_its_path() {
        for url in [
            "git@host:a/b.git",
            "[git@host:22]:a/b",
            "git@[::1]:/a/b/",
            "ssh://git@host:22/a/b.git/",
            "https://user:secret@host/a/%62.git/info/lfs/",
            "file:///a/b/.git",
            "/a/./x/../b.git",
            "../../../a/b.git",
        ] {
            assert_eq!(names(url), "a/b b", "{url}");
        }
        assert_eq!(names("../assets.git"), "art/assets");
        assert_eq!(names("./../../assets"), "assets");
        assert_eq!(names("https://host"), "");
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]
        #[test]
        fn no_url_gives_a_name_that_leaves_the_root(url in r"(\.\.?|/|:|://|%2[eEfF]|\]|a|\.git|/info/lfs){0,12}") {
            for name in names_in(&url, &RepoName::of("art/game".as_ref())) {
                prop_assert!(name.split('/').all(|part| !["", ".", ".."].contains(&part)), "{name}");
            }
        }
    }
}
