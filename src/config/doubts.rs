//! Finds lines that are valid but probably do not mean what their author meant.

use super::hints::{CURLY_QUOTES, JOINS_NEXT_LINE};
use super::settings::{Config, Warning};
use super::syntax::{Entry, Section, Swallowed};
use super::{keys, values};
use crate::text::decimal;

/// git-lfs treats a token with no more than this many seconds left as expired.
const EXPIRY_MARGIN: u64 = 5;

pub fn find(config: &Config, sections: &[Section]) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for section in sections {
        for entry in &section.entries {
            let in_retention = if section.name == "retention" { retention_doubt(section, entry) } else { None };
            if let Some((doubt, fix)) = in_retention.or_else(|| doubt(config, entry)) {
                let message = format!("{}.{}: {doubt}", section.name, entry.key);
                let weakens_section = in_retention.map(|_| section.line);
                warnings.push(Warning { line: entry.line, message, fix, weakens_section });
            }
        }
    }
    warnings
}

/// A doubt that stops `expire`, because the section may keep less than was meant.
fn retention_doubt(section: &Section, entry: &Entry) -> Option<(&'static str, &'static str)> {
    let value = entry.value.as_deref()?;
    if !entry.is("path") {
        let earlier = || section.entries.iter().take_while(|other| !std::ptr::eq(*other, entry));
        let is_repeated = earlier().any(|other| other.is(&entry.key) && other.value != entry.value);
        // Paths and keys that take turns look like groups. `deleted` alone keeps much more than with another key.
        let turns = section.entries.chunk_by(|a, b| a.is("path") == b.is("path")).count();
        let is_second_group =
            turns >= 4 && earlier().any(|other| !other.is("path") && other.is("deleted") != entry.is("deleted"));
        let doubt = match (is_repeated, is_second_group) {
            (true, _) => "it is set twice in this section, and the last value holds for all of its paths",
            (_, true) => "it holds for all paths of this section, not only for those beside it",
            _ => return None,
        };
        return Some((doubt, "give each group of paths a [retention] section of its own"));
    }
    let has_braces =
        value.split_once('{').is_some_and(|(before, rest)| !before.ends_with('\\') && rest.contains([',', '|']));
    if has_braces {
        return Some(("braces are not a list in a pattern", "give each pattern a line of its own"));
    }
    let comment = entry.comment.as_ref()?;
    let goes_on = if comment.touches_value && !comment.text.starts_with(' ') {
        !comment.text.is_empty()
    } else {
        comment.marker == b';' && comment.text.split_whitespace().next().is_some_and(|word| word.contains(['*', '/']))
    };
    goes_on.then_some((
        "# or ; starts a comment, so the pattern ends there",
        "give each pattern a line of its own, put one that has # or ; in double quotes, and start a comment with ' # '",
    ))
}

/// What is doubtful about an entry, and the fix. Neither repeats the value.
fn doubt(config: &Config, entry: &Entry) -> Option<(&'static str, &'static str)> {
    let value = entry.value.as_deref()?;
    let is_any = |keys: &[&str]| keys.iter().any(|key| entry.is(key));
    let is_list = is_any(&["member", "read", "write", "admin"]);
    if is_list
        && let Some(comment) = entry.comment.as_ref().filter(|comment| comment.marker == b';')
        && (comment.touches_value || starts_with_name(config, &comment.text))
    {
        return Some((
            "; starts a comment, so the names after it are ignored",
            "separate names with commas, and start a comment with a space and #",
        ));
    }
    if entry.is_cut_by_comment() {
        return Some((
            "# or ; starts a comment, so the value ends there",
            "put the whole value in double quotes, or a space before the comment",
        ));
    }
    if entry.swallows == Some(Swallowed::Key) {
        return Some((JOINS_NEXT_LINE, "remove the backslash"));
    }
    // A key's comment is free text, such as "Alice's laptop" with a curly apostrophe.
    if !entry.is("key") && value.contains(CURLY_QUOTES) {
        return Some(("its curly quotes are part of the value", "replace them with straight ones (\")"));
    }
    if entry.is("key") && keys::parse_line(value).is_ok_and(|key| keys::has_key_in_comment(&key)) {
        return Some(("a second key follows the first, and is taken for its comment", "give each a line of its own"));
    }
    let is_size = is_any(&["size", "maxObjectSize", "minFree", "maxBlobSize"]);
    if is_size && decimal(value).is_some_and(|bytes| (1..1 << 20).contains(&bytes)) {
        return Some(("a number without a unit means bytes", "add a unit, as in 50g, or b if you do mean bytes"));
    }
    let is_path = is_any(&[
        "root",
        "audit",
        "command",
        "credentialsFile",
        "secretFile",
        "tlsCert",
        "tlsKey",
        "backup",
        "metricsFile",
    ]);
    if is_path && entry.ends_in_no_break_space() {
        return Some(("the no-break space at its end is part of the path", "remove that space"));
    }
    if is_any(&["timeout", "tokenLifetime", "idleTimeout"]) && values::could_mean_months(value) {
        return Some(("M means minutes here, not months", "write min for minutes, or a number of days, as 30d"));
    }
    if entry.is("tokenLifetime") && values::duration(value).is_ok_and(|lifetime| lifetime.as_secs() <= EXPIRY_MARGIN) {
        return Some(("git-lfs treats a token with 5 seconds or less left as expired", "use a longer one, as 10m"));
    }
    None
}

/// Whether the first word is a user or a group that the configuration knows.
fn starts_with_name(config: &Config, comment: &str) -> bool {
    let Some(word) = values::list(comment).next() else { return false };
    let name = word.split([':', ';']).next().unwrap_or(word);
    name == "@all"
        || config.groups.contains_key(name.trim_start_matches('@'))
        || config.users.contains_key(name)
        || config.names_with_rights().any(|known| known == name)
}
