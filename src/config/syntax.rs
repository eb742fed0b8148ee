//! git-config syntax as a flat list of sections and values, each with its line.

use gix_config::parse::{EventRef, Events};

/// A mistake in the syntax, and its line.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Error {
    pub line: usize,
    pub cause: String,
}

/// A section's header, and its entries.
pub struct Section {
    /// In lower case.
    pub name: String,
    pub subsection: Option<String>,
    /// If not, `subsection` has replacement characters.
    pub is_utf8: bool,
    pub line: usize,
    pub entries: Vec<Entry>,
}

/// One key of a section, and its value.
#[derive(Default)]
pub struct Entry {
    pub key: String,
    /// `None` for a key with no `=`, which git reads as true.
    pub value: Option<String>,
    pub line: usize,
    /// Differs from `line` if a backslash continues the value.
    pub last_line: usize,
    /// If not, `value` has replacement characters.
    pub is_utf8: bool,
    /// The comment after the value, on the same line.
    pub comment: Option<Comment>,
    pub swallows: Option<Swallowed>,
}

impl Entry {
    /// Whether this is its key, in any case.
    pub fn is(&self, key: &str) -> bool {
        self.key.eq_ignore_ascii_case(key)
    }

    /// Whether a comment follows the value with no space of any kind between.
    pub fn is_cut_by_comment(&self) -> bool {
        self.comment.as_ref().is_some_and(|comment| comment.touches_value) && !self.ends_in_no_break_space()
    }

    pub fn ends_in_no_break_space(&self) -> bool {
        self.value.as_ref().is_some_and(|value| value.ends_with(|c: char| c.is_whitespace() && !c.is_ascii()))
    }
}

pub struct Comment {
    /// `#` or `;`.
    pub marker: u8,
    pub text: String,
    pub touches_value: bool,
}

/// What a line looks like that a backslash has drawn into the value before it.
#[derive(PartialEq)]
pub enum Swallowed {
    Section,
    Key,
}

impl Swallowed {
    fn of(line: &[u8]) -> Option<Self> {
        let line = String::from_utf8_lossy(line);
        let is_name = |name: &str| name.trim().chars().all(|c| c.is_ascii_alphabetic());
        match line.split_once('=') {
            _ if line.trim_start().starts_with('[') => Some(Self::Section),
            Some((name, value)) if is_name(name) && !value.trim_matches('=').is_empty() => Some(Self::Key),
            _ => None,
        }
    }
}

pub fn events(text: &[u8]) -> Result<Events, Error> {
    // The parser's own message repeats the text, which may be a secret pasted by mistake.
    Events::from_bytes(text, None).map_err(|error| Error {
        line: error.line_number(),
        cause: "expected [section], key = value, or a comment, with each quote closed".into(),
    })
}

pub fn sections(text: &[u8]) -> Result<Vec<Section>, Error> {
    let mut sections: Vec<Section> = Vec::new();
    let mut line = 1;
    let (mut raw, mut after_value) = (Vec::new(), false);
    for event in events(text)?.iter() {
        let entry = sections.last_mut().and_then(|section| section.entries.last_mut());
        match (event, entry) {
            (EventRef::Newline(ends), _) => line += ends.iter().filter(|&&b| b == b'\n').count(),
            (EventRef::SectionHeader { name, subsection_name, .. }, _) => sections.push(Section {
                name: name.to_string().to_ascii_lowercase(),
                subsection: subsection_name.map(ToString::to_string),
                is_utf8: subsection_name.is_none_or(|name| str::from_utf8(name).is_ok()),
                line,
                entries: Vec::new(),
            }),
            (EventRef::SectionValueName(key), _) => {
                let stray = || Error { line, cause: "a key stands before the first [section]".into() };
                let entry = Entry { key: key.to_string(), line, last_line: line, is_utf8: true, ..Entry::default() };
                sections.last_mut().ok_or_else(stray)?.entries.push(entry);
            }
            (EventRef::KeyValueSeparator, Some(entry)) => entry.value = Some(String::new()),
            (EventRef::Comment { tag, text }, Some(entry)) if line == entry.last_line => {
                entry.comment = Some(Comment { marker: tag, text: text.to_string(), touches_value: after_value });
            }
            (EventRef::ValueNotDone(part), _) => raw.extend_from_slice(part),
            (EventRef::Value(part) | EventRef::ValueDone(part), Some(entry)) => {
                entry.swallows = if raw.is_empty() { None } else { Swallowed::of(part) };
                raw.extend_from_slice(part);
                entry.is_utf8 = str::from_utf8(&raw).is_ok();
                entry.last_line = line;
                if entry.value.is_some() || !raw.is_empty() {
                    entry.value = Some(gix_config::value::normalize(raw.as_slice()).to_string());
                }
                raw.clear();
            }
            _ => {}
        }
        after_value = matches!(event, EventRef::Value(_) | EventRef::ValueDone(_));
    }
    Ok(sections)
}
