//! What the commands print. Text from users cannot put control codes on the terminal.

use std::fmt::Display;
use std::io::{self, Write};

use crate::text::printable;

pub fn say(line: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{}", printable(&line.to_string()))
}

pub fn warn(line: impl Display) {
    let _ = writeln!(io::stderr(), "git-lfs-host: {}", printable(&format!("{line:#}")));
}

pub fn json(value: &impl serde::Serialize) -> io::Result<()> {
    let mut text = String::new();
    // JSON itself escapes only the control codes below the space.
    for c in serde_json::to_string_pretty(value)?.chars() {
        if c > ' ' && crate::text::is_unprintable(c) {
            text += &format!("\\u{:04x}", u32::from(c));
        } else {
            text.push(c);
        }
    }
    writeln!(io::stdout(), "{text}")
}
