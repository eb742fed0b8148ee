//! Turns what people paste into the configuration into strict git-config syntax.
//!
//! Every line keeps its number, so errors and edits can refer to the original text.

use std::borrow::Cow;

/// Replaces no-break spaces outside of values, and escapes the comments of SSH keys.
pub fn to_strict(text: &[u8]) -> Cow<'_, [u8]> {
    if text.is_ascii() && !text.split(|&b| b == b'\n').any(|line| literal_key_comment(line).is_some()) {
        return Cow::Borrowed(text);
    }
    let mut strict = Vec::with_capacity(text.len());
    let mut continues_value = false;
    for line in text.split_inclusive(|&b| b == b'\n') {
        if continues_value {
            strict.extend_from_slice(line);
            continues_value = ends_in_backslash(line);
            continue;
        }
        let line = with_plain_spaces(line);
        match literal_key_comment(&line) {
            Some(start) => {
                strict.extend_from_slice(&line[..start]);
                push_escaped(&mut strict, &line[start..]);
            }
            None => strict.extend_from_slice(&line),
        }
        let is_comment = matches!(line.trim_ascii_start(), [b'#' | b';', ..]);
        continues_value = !is_comment && ends_in_backslash(&line);
    }
    Cow::Owned(strict)
}

fn ends_in_backslash(line: &[u8]) -> bool {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line).ends_with(b"\\")
}

/// Replaces unusual spaces up to the start of the line's value or comment.
fn with_plain_spaces(line: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(line.len());
    let mut rest = line;
    let (mut in_quotes, mut after_equals) = (false, false);
    while let [byte, tail @ ..] = rest {
        if !in_quotes && let Some(length) = unusual_space(rest) {
            plain.push(b' ');
            rest = &rest[length..];
            continue;
        }
        match byte {
            b' ' | b'\t' => {}
            _ if after_equals => break,
            b'\\' => break,
            b'"' => in_quotes = !in_quotes,
            _ if in_quotes => {}
            b'=' => after_equals = true,
            b'#' | b';' | 0x80.. => break,
            _ => {}
        }
        plain.push(*byte);
        rest = tail;
    }
    plain.extend_from_slice(rest);
    plain
}

/// The length of the space at the start of `text`, if it is one that git does not know.
fn unusual_space(text: &[u8]) -> Option<usize> {
    const WINDOWS_1252_NO_BREAK_SPACE: u8 = 0xa0;
    if text.first() == Some(&WINDOWS_1252_NO_BREAK_SPACE) {
        return Some(1);
    }
    let first = text[..text.len().min(4)].utf8_chunks().next()?.valid().chars().next()?;
    let is_space = first.is_whitespace() || matches!(first, '\u{200b}' | '\u{feff}');
    (is_space && !first.is_ascii()).then_some(first.len_utf8())
}

/// In `key = TYPE DATA COMMENT`, where the comment starts, if git would misread or refuse it.
fn literal_key_comment(line: &[u8]) -> Option<usize> {
    let (name, rest) = line.trim_ascii_start().split_at_checked(3)?;
    if !name.eq_ignore_ascii_case(b"key") || ends_in_backslash(line) {
        return None;
    }
    let mut rest = rest.trim_ascii_start().strip_prefix(b"=")?;
    for _type_then_data in 0..2 {
        rest = rest.trim_ascii_start();
        let end = rest.iter().position(|b| b.is_ascii_whitespace() || b"\\\"#;".contains(b))?;
        rest = &rest[end..];
        if !rest[0].is_ascii_whitespace() {
            return None;
        }
    }
    let quotes = rest.iter().filter(|&&b| b == b'"').count();
    (rest.contains(&b'\\') || quotes % 2 == 1).then_some(line.len() - rest.len())
}

/// Escapes backslashes and quotes, up to the start of a git-config comment.
fn push_escaped(strict: &mut Vec<u8>, text: &[u8]) {
    let end = text.iter().position(|b| b"#;".contains(b)).unwrap_or(text.len());
    for &byte in &text[..end] {
        if matches!(byte, b'\\' | b'"') {
            strict.push(b'\\');
        }
        strict.push(byte);
    }
    strict.extend_from_slice(&text[end..]);
}
