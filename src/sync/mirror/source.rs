//! Telling whether two URLs mean the same source.

use std::path::{MAIN_SEPARATOR, Path, PathBuf};

use percent_encoding::percent_decode_str;

/// The directory or the bundle, if the URL names one on this computer.
pub fn local_path(url: &str) -> Option<PathBuf> {
    let path = url.strip_prefix("file://").map_or(url.into(), |path| percent_decode_str(path).decode_utf8_lossy());
    // A URL has a slash before a drive's letter.
    let path = path.strip_prefix('/').filter(|rest| cfg!(windows) && Path::new(rest).is_absolute()).unwrap_or(&path);
    // git takes a colon before the first slash for the end of a host's name.
    let is_remote = path.split('/').next().is_some_and(|start| start.contains(':')) && !Path::new(path).is_absolute();
    let candidates = [path.to_string(), format!("{}.git", path.trim_end_matches('/'))];
    // On Windows, the standard library's function gives a form of path that git cannot work in.
    candidates.iter().filter(|_| !is_remote).find_map(|path| dunce::canonicalize(path).ok())
}

/// The same text for all spellings of one source. It has no credentials, because those change, and are secret.
///
/// An SSH account is part of it, because each account has repositories of its own.
pub fn identity(url: &str) -> String {
    if let Some(path) = local_path(url) {
        return path.to_string_lossy().replace(MAIN_SEPARATOR, "/").trim_end_matches("/.git").to_owned();
    }
    let url = url.trim_end_matches('/');
    let url = url.strip_suffix(".git").unwrap_or(url);
    let Some((scheme, rest)) = url.split_once("://") else { return url.to_owned() };
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let (login, host) = authority.rsplit_once('@').unwrap_or(("", authority));
    let account = login.split(':').next().filter(|account| scheme.contains("ssh") && !account.is_empty());
    let account = account.map(|account| format!("{account}@")).unwrap_or_default();
    format!("{scheme}://{account}{}{path}", host.to_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_no_part_of_a_source_but_an_ssh_account_is() {
        for url in
            ["https://Example.com/a/b.git/", "https://token@example.com/a/b", "https://me:p@ss@example.com/a/b.git"]
        {
            assert_eq!(identity(url), "https://example.com/a/b");
        }
        assert_eq!(identity("https://example.com/a@b/c"), "https://example.com/a@b/c");
        assert_eq!(identity("ssh://git:secret@example.com:22/a"), "ssh://git@example.com:22/a");
        assert_eq!(identity("git@example.com:a.git"), identity("git@example.com:a"));
        assert_ne!(identity("alice@example.com:a"), identity("bob@example.com:a"));
    }
}
