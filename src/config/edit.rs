//! Changes to the configuration file: atomic, one at a time, and with the administrator's comments kept.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use gix_config::parse::EventRef;
use ssh_key::PublicKey;

use super::settings::Config;
use super::{encoding, keys, lenient, read, syntax};
use crate::sys;

/// Replaces the file's text with what `change` makes of it, if that is a valid configuration.
pub fn rewrite(file: &Path, change: impl FnOnce(&Config, &[u8]) -> Result<Vec<u8>>) -> Result<Config> {
    let failed = || format!("cannot change {}", file.display());
    let target = fs::canonicalize(file).with_context(failed)?;
    let directory = target.parent().unwrap_or(&target);
    // The flock is on the directory because the file is replaced.
    let guard = File::open(directory).with_context(failed)?;
    fs2::FileExt::lock_exclusive(&guard).with_context(failed)?;
    let old = encoding::read(file)?;
    let new = change(&read::parse(&old, file)?, &old)?;
    let config = read::parse(&new, file)?;
    let replace = || {
        let before = fs::metadata(&target)?;
        sys::synced_temporary_file(&target, &new, before.mode(), Some(&before))?.persist(&target)?;
        guard.sync_all()
    };
    replace().with_context(failed)?;
    Ok(config)
}

pub fn with_user(text: &[u8], name: &str, keys: &[PublicKey]) -> Vec<u8> {
    let mut section = String::from(if text.is_empty() || text.ends_with(b"\n") { "" } else { "\n" });
    section += &format!("\n[user \"{name}\"]\n");
    section.extend(keys.iter().map(|key| format!("    key = {}\n", key_value(key))));
    if text.windows(2).any(|pair| pair == b"\r\n") {
        section = section.replace('\n', "\r\n");
    }
    [text, section.as_bytes()].concat()
}

/// The key with its comment, quoted if need be, so that `git config` can read the file too.
fn key_value(key: &PublicKey) -> String {
    let line = format!("{} {}", keys::to_line(key), key.comment().as_str_lossy());
    if line.contains(['\\', '"', '#', ';']) {
        format!("\"{}\"", line.replace('\\', r"\\").replace('"', r#"\""#))
    } else {
        line.trim_end().to_owned()
    }
}

/// Drops the user's sections, but not the comments in them, which often speak of what follows.
pub fn without_user(text: &[u8], user: &str) -> Result<Vec<u8>> {
    // The events come from the strict form of the text, so a line that loses nothing is copied from the original.
    let mut originals = text.split_inclusive(|&b| b == b'\n');
    let (mut kept, mut line) = (Vec::new(), Vec::new());
    let (mut inside, mut line_lost_text) = (false, false);
    for event in syntax::events(&lenient::to_strict(text))?.iter() {
        if let EventRef::SectionHeader { name, subsection_name, .. } = event {
            inside = name.eq_ignore_ascii_case(b"user") && subsection_name.is_some_and(|name| name == user);
        }
        match event {
            EventRef::Newline(ends) => {
                let count = ends.iter().filter(|&&b| b == b'\n').count();
                let original: Vec<_> = originals.by_ref().take(count).collect();
                if !line_lost_text {
                    kept.extend(original.concat());
                } else if !line.trim_ascii().is_empty() {
                    kept.append(&mut line);
                    event.write_to(&mut kept)?;
                }
                line.clear();
                line_lost_text = false;
            }
            EventRef::Comment { .. } | EventRef::Whitespace(_) => event.write_to(&mut line)?,
            _ if inside => line_lost_text = true,
            _ => event.write_to(&mut line)?,
        }
    }
    kept.extend_from_slice(if line_lost_text { &line } else { originals.next().unwrap_or_default() });
    Ok(kept)
}
