//! Says what is wrong with a line that was refused, and how to fix it.
//!
//! No hint repeats the line, which may be a secret that was pasted by mistake.

use crate::text::{nearest, suggestion};

pub const CURLY_QUOTES: [char; 5] = ['\u{201c}', '\u{201d}', '\u{201e}', '\u{2018}', '\u{2019}'];
pub const USE_STRAIGHT_QUOTES: &str = "it has curly quotes; replace them with straight ones (\")";
pub const NOT_UTF8: &str = "it is not UTF-8; save the file as UTF-8";
pub const JOINS_NEXT_LINE: &str = "the backslash at its end joins the next line to it";

/// Each section with its keys, as the manual spells them.
const KEYS: [(&str, &[&str]); 14] = [
    ("host", &["root", "audit"]),
    ("user", &["key"]),
    ("group", &["member"]),
    ("repo", &["read", "write", "admin"]),
    ("access", &["command", "principals"]),
    (
        "storage",
        &["fsync", "maxObjectSize", "minFree", "url", "credentialsFile", "instanceCredentials", "redirect", "timeout"],
    ),
    ("locks", &["ignoreCase", "releaseOnPush", "stale", "branches", "independent"]),
    ("push", &["requirePointers", "maxBlobSize"]),
    ("archive", &["lfs"]),
    ("quota", &["size"]),
    ("retention", &["path", "versions", "age", "deleted"]),
    ("ssh", &["transfer"]),
    ("maintenance", &["backup", "keep", "expire", "verify", "metricsFile"]),
    (
        "http",
        &[
            "url",
            "listen",
            "secretFile",
            "tokenLifetime",
            "tlsCert",
            "tlsKey",
            "idleTimeout",
            "maxRequestsPerUser",
            "anonymousRate",
        ],
    ),
];

/// What to append to "unknown section".
pub fn for_section(name: &str) -> String {
    match nearest(name, KEYS.map(|(section, _)| section)) {
        Some(section) if section == name => format!("; [{section}] takes no name"),
        Some(section) => format!("; did you mean [{section}]?"),
        None => String::new(),
    }
}

/// What to append to "unknown key".
pub fn for_key(section: &str, key: &str) -> String {
    let nearest_in = |keys: &[&'static str]| nearest(key, keys.iter().copied());
    let here = KEYS.iter().find(|(name, _)| *name == section).and_then(|(_, keys)| nearest_in(keys));
    if let Some(known) = here {
        return format!("; did you mean {known}?");
    }
    let elsewhere = KEYS.iter().find_map(|(name, keys)| Some((name, nearest_in(keys)?)));
    elsewhere.map(|(name, known)| format!("; did you mean {known}, in [{name}]?")).unwrap_or_default()
}

/// The cause of a syntax error in this line, if it is one of the usual ones.
pub fn for_syntax(line: &[u8]) -> Option<String> {
    let line = String::from_utf8_lossy(line);
    let line = line.trim();
    let is_header = line.starts_with('[');
    let name_ends: &[char] = if is_header { &[']'] } else { &['=', '#', ';'] };
    let (name, value) = line.split_once(name_ends).unwrap_or((line, ""));
    if name.contains(CURLY_QUOTES) {
        return Some(USE_STRAIGHT_QUOTES.into());
    }
    if name.contains(char::REPLACEMENT_CHARACTER) {
        return Some(NOT_UTF8.into());
    }
    if is_header {
        let (kind, subsection) = name[1..].trim().split_once(' ')?;
        let kind = nearest(kind, ["user", "group", "repo"])?;
        let is_quoted = subsection.trim_start().starts_with('"');
        return (!is_quoted).then(|| format!("put the name in double quotes, as in [{kind} \"NAME\"]"));
    }
    let name = name.trim_end();
    if line.contains('=') && name.contains(['_', '.', ' ']) {
        let hint = suggestion(name.rsplit('.').next()?, KEYS.iter().flat_map(|(_, keys)| keys.iter().copied()));
        return Some(format!("a key's name has no _, . or space in it{hint}"));
    }
    if has_stray_backslash(value) {
        return Some("a backslash starts an escape here; write \\\\ for one backslash, and / in a path".into());
    }
    value.contains(CURLY_QUOTES).then(|| USE_STRAIGHT_QUOTES.into())
}

fn has_stray_backslash(value: &str) -> bool {
    let mut chars = value.chars();
    while let Some(c) = chars.next() {
        if c == '\\' && chars.next().is_some_and(|escaped| !"ntb\\\"".contains(escaped)) {
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_keys_that_are_suggested_are_the_keys_that_are_read() {
        let arms = include_str!("read.rs").lines().filter_map(|line| line.trim().strip_prefix("(\""));
        let arms = arms.filter_map(|arm| arm.split_once("\")")?.0.split_once("\", \""));
        let arms = arms.filter(|(section, _)| !section.contains('"'));
        let read: BTreeSet<_> = arms.map(|(section, key)| (section, key.to_owned())).collect();
        let suggested = KEYS.iter().flat_map(|(section, keys)| keys.iter().map(|key| (*section, key.to_lowercase())));
        assert_eq!(suggested.collect::<BTreeSet<_>>(), read);
    }
}
