//! The changes to users, groups and rules that commands make. Each maps the configuration's text to a new text.

use anyhow::Result;
use ssh_key::PublicKey;

use super::edit::{Edit, append_entry, append_section, edit_each};
use super::settings::Role;
use super::syntax::{Entry, Section};
use super::{keys, values};

fn is_named(section: &Section, kind: &str, name: &str) -> bool {
    let subsection = section.subsection.as_deref().unwrap_or_default();
    match kind {
        _ if section.name != kind => false,
        "repo" | "quota" | "retention" => values::same_pattern(subsection, name),
        _ => subsection == name,
    }
}

/// Maps each word of a list to another or to none. An entry that is left without words is removed.
fn edit_list(entry: &Entry, map: impl Fn(&str) -> Option<String>) -> Edit {
    let old: Vec<&str> = values::list(entry.value.as_deref().unwrap_or_default()).collect();
    let new: Vec<String> = old.iter().filter_map(|word| map(word)).collect();
    if new == old {
        Edit::Keep
    } else if new.is_empty() {
        Edit::Remove
    } else {
        Edit::Set(values::quoted_if_needed(&new.join(", ")))
    }
}

/// A word of a rule is a user or a `@group`, perhaps followed by `:REF`.
fn who_of(word: &str) -> &str {
    word.split(':').next().unwrap_or(word)
}

fn with_entry(text: &[u8], kind: &str, name: &str, entry: String) -> Result<Vec<u8>> {
    let extended = append_entry(text, |section| is_named(section, kind, name), &entry)?;
    Ok(extended.unwrap_or_else(|| append_section(text, kind, name, &[entry])))
}

pub fn with_user(text: &[u8], name: &str, keys: &[PublicKey]) -> Vec<u8> {
    let entry = |key: &PublicKey| {
        let line = format!("{} {}", keys::to_line(key), key.comment().as_str_lossy());
        format!("key = {}", values::quoted_if_needed(&line))
    };
    append_section(text, "user", name, &keys.iter().map(entry).collect::<Vec<_>>())
}

pub fn without_user(text: &[u8], user: &str) -> Result<Vec<u8>> {
    edit_each(text, |section, _| if is_named(section, "user", user) { Edit::Remove } else { Edit::Keep })
}

pub fn without_key(text: &[u8], key: &PublicKey) -> Result<Vec<u8>> {
    let is_the_key = |line: &str| keys::parse_line(line).is_ok_and(|listed| listed.key_data() == key.key_data());
    edit_each(text, |section, entry| match entry.and_then(|entry| entry.value.as_deref()) {
        Some(line) if section.name == "user" && is_the_key(line) => Edit::Remove,
        _ => Edit::Keep,
    })
}

/// Renames a user in all groups and rules, or takes them out if there is no `new` name.
pub fn with_references_replaced(text: &[u8], old: &str, new: Option<&str>) -> Result<Vec<u8>> {
    let replace = |word: &str| match who_of(word) {
        who if who == old => new.map(|new| format!("{new}{}", &word[old.len()..])),
        _ => Some(word.to_owned()),
    };
    edit_each(text, |section, entry| match entry {
        Some(entry) if section.name == "repo" || section.name == "group" => edit_list(entry, replace),
        _ => Edit::Keep,
    })
}

pub fn with_sections_renamed(text: &[u8], kind: &str, old: &str, new: &str) -> Result<Vec<u8>> {
    edit_each(text, |section, entry| match entry {
        None if is_named(section, kind, old) => Edit::Set(new.to_owned()),
        _ => Edit::Keep,
    })
}

/// Replaces what the pattern's rules give `who`. A writer may have several refs, so those are added up.
pub fn with_grant(text: &[u8], pattern: &str, role: Role, who: &str) -> Result<Vec<u8>> {
    let is_other_ref = |word: &str| word != who && word.contains(':') && who.contains(':');
    let text = without_words(text, "repo", pattern, |word| who_of(word) == who_of(who) && !is_other_ref(word))?;
    with_entry(&text, "repo", pattern, format!("{} = {}", role.name(), values::quoted_if_needed(who)))
}

/// The section stays even if it is left empty, because without any rule everyone may write.
pub fn without_grant(text: &[u8], pattern: &str, who: &str) -> Result<Vec<u8>> {
    let with_full_ref =
        |word: &str| word.split_once(':').map(|(name, on_ref)| (name.to_owned(), values::full_ref(on_ref)));
    let is_same_ref = |word: &str| who.contains(':') && with_full_ref(word) == with_full_ref(who);
    without_words(text, "repo", pattern, |word| who_of(word) == who || is_same_ref(word))
}

pub fn with_members(text: &[u8], group: &str, users: &[String]) -> Result<Vec<u8>> {
    with_entry(text, "group", group, format!("member = {}", users.join(", ")))
}

/// The section stays even if it is left empty, because rules may name the group.
pub fn without_members(text: &[u8], group: &str, users: &[String]) -> Result<Vec<u8>> {
    without_words(text, "group", group, |word| users.iter().any(|user| user == word))
}

fn without_words(text: &[u8], kind: &str, name: &str, is_unwanted: impl Fn(&str) -> bool) -> Result<Vec<u8>> {
    edit_each(text, |section, entry| match entry {
        Some(entry) if is_named(section, kind, name) => {
            edit_list(entry, |word| (!is_unwanted(word)).then(|| word.to_owned()))
        }
        _ => Edit::Keep,
    })
}
