//! Text files as editors and PowerShell save them.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

/// The text of a file, as `decode` gives it.
pub fn read(file: &Path) -> Result<Vec<u8>> {
    let text = fs::read(file).map_err(Into::into).and_then(|bytes| decode(&bytes));
    text.with_context(|| format!("cannot read {}", file.display()))
}

/// Converts UTF-16 to UTF-8 and drops the byte-order mark. Bytes of a legacy code page are kept as they are: they do
/// no harm in a comment, and only the caller knows where its comments are.
pub fn decode(bytes: &[u8]) -> Result<Vec<u8>> {
    // With no mark, UTF-16 shows in the zero byte of the first character, which is ASCII in all our files.
    let mut text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?.into_bytes(),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?.into_bytes(),
        _ => bytes.to_vec(),
    };
    ensure!(!text.contains(&0), "it holds a zero byte; save the file as UTF-8");
    const MARK: &[u8] = "\u{feff}".as_bytes();
    while text.starts_with(MARK) {
        text.drain(..MARK.len());
    }
    // Lines that end in CR alone would make one comment of the whole file, and so drop its rules.
    for at in 0..text.len() {
        if text[at] == b'\r' && text.get(at + 1) != Some(&b'\n') {
            text[at] = b'\n';
        }
    }
    Ok(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).ok().filter(|_| rest.is_empty());
    text.context("it is broken UTF-16; save the file as UTF-8")
}
