//! What the commands print. Text from users cannot put control codes on the terminal.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use crate::store::Entry;
use crate::text::{count, printable, printable_json};
use crate::upkeep::Progress;

pub fn say(line: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(&line.to_string()))?)
}

pub fn warn(line: impl Display) {
    let _ = writeln!(io::stderr(), "git-lfs-host: {}", printable(&format!("{line:#}")));
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable_json(&serde_json::to_string_pretty(value)?))?)
}

/// A number of objects and their bytes, for people and as JSON.
pub fn amount(entries: &[Entry]) -> (String, Value) {
    let bytes = entries.iter().map(|entry| entry.size).sum();
    (
        format!("{} ({})", count(entries.len(), "object"), HumanBytes(bytes)),
        json!({"objects": entries.len(), "bytes": bytes}),
    )
}

/// Like the JSON of `amount`, and with the oids.
pub fn listing(entries: &[Entry]) -> Value {
    let mut json = amount(entries).1;
    json["oids"] = entries.iter().map(|entry| json!(entry.oid)).collect();
    json
}

/// `with_progress`, as a `WithProgress`.
pub fn show_progress(what: &str, work: &mut dyn FnMut(Progress<'_>)) {
    with_progress(what, work);
}

pub fn say_waiting() {
    warn("waiting for another run that uses the backup");
}

/// Shows how far `work` has come, if stderr is a terminal.
pub fn with_progress<T>(what: &str, work: impl FnOnce(Progress<'_>) -> T) -> T {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {elapsed}").expect("the template is valid");
    let bar = ProgressBar::no_length().with_style(style).with_message(printable(what));
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    let outcome = work(&|more, total| {
        bar.set_length(total);
        bar.inc(more);
    });
    bar.finish_and_clear();
    outcome
}
