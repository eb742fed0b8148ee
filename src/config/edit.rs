//! Changes to the configuration file: atomic, one at a time, and with the administrator's comments kept.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use gix_config::parse::EventRef;
use ssh_key::PublicKey;

use super::{Config, encoding, keys, read, syntax};
use crate::sys;

/// Replaces the file's text with what `change` makes of it, if that is a valid configuration.
pub fn rewrite(file: &Path, change: impl FnOnce(&Config, &str) -> Result<String>) -> Result<Config> {
    let failed = || format!("cannot change {}", file.display());
    let target = fs::canonicalize(file).with_context(failed)?;
    let folder = target.parent().unwrap_or(&target);
    // The flock is on the folder because the file is replaced.
    let guard = File::open(folder).with_context(failed)?;
    fs2::FileExt::lock_exclusive(&guard).with_context(failed)?;
    let old = encoding::read(file)?;
    let new = change(&read::parse(&old, file)?, &old)?;
    let config = read::parse(&new, file)?;
    let replace = || {
        let before = fs::metadata(&target)?;
        sys::written_beside(&target, &new, before.mode(), Some(&before))?.persist(&target)?;
        guard.sync_all()
    };
    replace().with_context(failed)?;
    Ok(config)
}

pub fn with_user(text: &str, name: &str, keys: &[PublicKey]) -> String {
    let mut section = String::from(if text.is_empty() || text.ends_with('\n') { "" } else { "\n" });
    section += &format!("\n[user \"{name}\"]\n");
    section.extend(keys.iter().map(|key| format!("    key = {}\n", keys::to_line(key))));
    if text.contains("\r\n") {
        section = section.replace('\n', "\r\n");
    }
    format!("{text}{section}")
}

/// Drops the user's sections, but not the comments in them, which often speak of what follows.
pub fn without_user(text: &str, user: &str) -> Result<String> {
    let (mut kept, mut line) = (Vec::new(), Vec::new());
    let (mut inside, mut line_lost_text) = (false, false);
    for event in syntax::events(text.as_bytes())?.iter() {
        if let EventRef::SectionHeader { name, subsection_name, .. } = event {
            inside = name.eq_ignore_ascii_case(b"user") && subsection_name.is_some_and(|name| name == user);
        }
        match event {
            EventRef::Newline(_) if line_lost_text && line.trim_ascii().is_empty() => line.clear(),
            EventRef::Newline(_) | EventRef::Comment { .. } | EventRef::Whitespace(_) => event.write_to(&mut line)?,
            _ if inside => line_lost_text = true,
            _ => event.write_to(&mut line)?,
        }
        if let EventRef::Newline(_) = event {
            kept.append(&mut line);
            line_lost_text = false;
        }
    }
    kept.append(&mut line);
    Ok(String::from_utf8(kept)?)
}
