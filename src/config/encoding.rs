//! Text files as editors and PowerShell save them.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};

/// The text of a file in UTF-8 or UTF-16, without its byte-order mark.
pub fn read(file: &Path) -> Result<String> {
    let text = fs::read(file).map_err(Into::into).and_then(|bytes| decode(&bytes));
    text.with_context(|| format!("cannot read {}", file.display()))
}

fn decode(bytes: &[u8]) -> Result<String> {
    // With no mark, UTF-16 shows in the zero byte of the first character, which is ASCII in all our files.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| {
                let line = bytes[..error.valid_up_to()].split(|&b| b == b'\n').count();
                anyhow!("line {line} is not UTF-8; save the file as UTF-8")
            })?
            .to_owned(),
    };
    if text.contains('\0') {
        bail!("it holds a zero byte; save the file as UTF-8");
    }
    let text = text.trim_start_matches('\u{feff}');
    // Lines that end in CR alone would make one comment of the whole file, and so drop its rules.
    let lines: Vec<_> = text.split("\r\n").map(|part| part.replace('\r', "\n")).collect();
    Ok(lines.join("\r\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).ok().filter(|_| rest.is_empty());
    text.context("it is broken UTF-16; save the file as UTF-8")
}
