//! Changes to the configuration file: atomic, one at a time, and with the administrator's comments kept.
//!
//! This file knows the syntax, and `changes.rs` knows what users, groups and rules look like.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use gix_config::parse::EventRef;

use super::settings::Config;
use super::syntax::{Entry, Section};
use super::{encoding, lenient, read, syntax};
use crate::durable;

/// Replaces the file's text with what `change` makes of it, if that is a valid configuration.
pub fn rewrite(file: &Path, change: impl FnOnce(&Config, &[u8]) -> Result<Vec<u8>>) -> Result<Config> {
    let failed = || format!("cannot change {}", file.display());
    let target = fs::canonicalize(file).with_context(failed)?;
    let directory = target.parent().unwrap_or(&target);
    // The flock is on the directory because the file is replaced.
    let guard = File::open(directory).with_context(failed)?;
    guard.lock().with_context(failed)?;
    let old = encoding::read(file)?;
    let new = change(&read::parse(&old, file)?, &old)?;
    let config = read::parse(&new, file)?;
    let before = fs::metadata(&target).with_context(failed)?;
    durable::write_as(&target, &new, before.mode(), Some(&before)).with_context(failed)?;
    Ok(config)
}

/// The configuration that `rewrite` would leave.
pub fn preview(file: &Path, change: impl FnOnce(&Config, &[u8]) -> Result<Vec<u8>>) -> Result<Config> {
    let old = encoding::read(file)?;
    read::parse(&change(&read::parse(&old, file)?, &old)?, file)
}

/// What to do with a section's header or with one of its entries.
pub enum Edit {
    Keep,
    Remove,
    /// Gives a header another subsection, or an entry another value. Neither may need escaping.
    Set(String),
}

/// Edits each part of the text. `decide` gets a section with `None` for its header, and then with each of its entries.
/// No comment is lost, not even in a section that is removed, because it often speaks of what follows.
pub fn edit_each(text: &[u8], mut decide: impl FnMut(&Section, Option<&Entry>) -> Edit) -> Result<Vec<u8>> {
    let strict = lenient::to_strict(text);
    let sections = syntax::sections(&strict)?;
    let mut parts = sections.iter().flat_map(|section| {
        [None].into_iter().chain(section.entries.iter().map(Some)).map(move |entry| (section, entry))
    });
    // The events come from the strict form of the text, so a line that does not change is copied from the original.
    let mut originals = text.split_inclusive(|&b| b == b'\n');
    let (mut result, mut line) = (Vec::new(), Vec::new());
    let (mut line_has_changed, mut is_dropping_value) = (false, false);
    for event in syntax::events(&strict)?.iter() {
        match event {
            EventRef::SectionHeader { .. } | EventRef::SectionValueName(_) => {
                let (section, entry) = parts.next().expect("the sections come from the same events");
                let edit = decide(section, entry);
                let is_kept = matches!(edit, Edit::Keep);
                match (edit, entry) {
                    (Edit::Keep, _) => event.write_to(&mut line)?,
                    (Edit::Remove, _) => {}
                    (Edit::Set(name), None) => line.extend(header(&section.name, &name).bytes()),
                    (Edit::Set(value), Some(entry)) => line.extend(format!("{} = {value}", entry.key).bytes()),
                }
                line_has_changed |= !is_kept;
                is_dropping_value = !is_kept && entry.is_some();
            }
            EventRef::Newline(ends) => {
                let count = ends.iter().filter(|&&b| b == b'\n').count();
                let original: Vec<_> = originals.by_ref().take(count).collect();
                // A backslash has continued the value on the next line.
                if is_dropping_value {
                    continue;
                }
                if !line_has_changed {
                    result.extend(original.concat());
                } else if !line.trim_ascii().is_empty() {
                    result.append(&mut line);
                    event.write_to(&mut result)?;
                }
                line.clear();
                line_has_changed = false;
            }
            EventRef::Value(_) | EventRef::ValueDone(_) if is_dropping_value => is_dropping_value = false,
            _ if is_dropping_value => {}
            _ => event.write_to(&mut line)?,
        }
    }
    result.extend_from_slice(if line_has_changed { &line } else { originals.next().unwrap_or_default() });
    Ok(result)
}

fn header(kind: &str, name: &str) -> String {
    format!("[{kind} \"{name}\"]")
}

/// Adds a section with these lines at the end of the text.
pub fn append_section(text: &[u8], kind: &str, name: &str, entries: &[String]) -> Vec<u8> {
    let mut section = format!("\n{}\n", header(kind, name));
    section.extend(entries.iter().map(|entry| format!("    {entry}\n")));
    insert_lines(text, text.len(), &section)
}

/// Adds the sections of these kinds from another text, with the comments in them. Each replaces any of its name.
pub fn with_sections_of(text: &[u8], other: &[u8], kinds: &[&str]) -> Result<Vec<u8>> {
    let sections = syntax::sections(&lenient::to_strict(other))?;
    let is_replaced = |old: &Section| {
        kinds.contains(&old.name.as_str())
            && sections.iter().any(|new| (&new.name, &new.subsection) == (&old.name, &old.subsection))
    };
    let text = edit_each(text, |section, _| if is_replaced(section) { Edit::Remove } else { Edit::Keep })?;
    let mut result = insert_lines(&text, text.len(), "\n");
    for (line, number) in other.split_inclusive(|&b| b == b'\n').zip(1..) {
        let section = sections[..sections.partition_point(|section| section.line <= number)].last();
        if section.is_some_and(|section| kinds.contains(&section.name.as_str())) {
            result.extend(line);
        }
    }
    Ok(result)
}

/// Adds a line to the last section for which `is_wanted` holds. Returns `None` if there is none to add it to.
pub fn append_entry(text: &[u8], is_wanted: impl Fn(&Section) -> bool, entry: &str) -> Result<Option<Vec<u8>>> {
    let sections = syntax::sections(&lenient::to_strict(text))?;
    let Some(index) = sections.iter().rposition(is_wanted) else { return Ok(None) };
    let last_line = sections[index].entries.last().map_or(sections[index].line, |last| last.last_line);
    if sections.get(index + 1).is_some_and(|next| next.line == last_line) {
        return Ok(None);
    }
    let offset = text.split_inclusive(|&b| b == b'\n').take(last_line).map(<[u8]>::len).sum();
    Ok(Some(insert_lines(text, offset, &format!("    {entry}\n"))))
}

/// The new lines end as the text's own do.
fn insert_lines(text: &[u8], offset: usize, lines: &str) -> Vec<u8> {
    let (before, after) = text.split_at(offset);
    let mut lines = if before.is_empty() || before.ends_with(b"\n") { lines.to_owned() } else { format!("\n{lines}") };
    if text.windows(2).any(|pair| pair == b"\r\n") {
        lines = lines.replace('\n', "\r\n");
    }
    [before, lines.as_bytes(), after].concat()
}
