//! git-config syntax as a flat list of sections and values, each with its line.

use gix_config::parse::{EventRef, Events};

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Error {
    pub line: usize,
    pub cause: String,
}

pub struct Section {
    /// In lower case.
    pub name: String,
    pub subsection: Option<String>,
    pub line: usize,
    pub entries: Vec<Entry>,
}

pub struct Entry {
    pub key: String,
    /// `None` for a key with no `=`, which git reads as true.
    pub value: Option<String>,
    pub line: usize,
    /// A comment follows the value with no space between.
    pub is_cut_by_comment: bool,
    /// A backslash has drawn a line that starts with `[` into the value.
    pub swallows_section: bool,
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
                line,
                entries: Vec::new(),
            }),
            (EventRef::SectionValueName(key), _) => {
                let stray = || Error { line, cause: "a key stands before the first [section]".into() };
                let entry = Entry {
                    key: key.to_string(),
                    value: None,
                    line,
                    is_cut_by_comment: false,
                    swallows_section: false,
                };
                sections.last_mut().ok_or_else(stray)?.entries.push(entry);
            }
            (EventRef::KeyValueSeparator, Some(entry)) => entry.value = Some(String::new()),
            (EventRef::Comment { .. }, Some(entry)) => entry.is_cut_by_comment |= after_value,
            (EventRef::ValueNotDone(part), _) => raw.extend_from_slice(part),
            (EventRef::Value(part) | EventRef::ValueDone(part), Some(entry)) => {
                entry.swallows_section = !raw.is_empty() && part.trim_ascii_start().starts_with(b"[");
                raw.extend_from_slice(part);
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
