//! `log`: the lines of the audit log that concern a repository, a user or a time.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde_json::{Map, Value};

use super::output::{say, warn};
use super::targets;
use crate::access::Caller;
use crate::config::{Config, values};
use crate::sys;
use crate::text::{count, printable_json};

/// Every line of text begins with these, in this order.
const COLUMNS: [&str; 5] = ["time", "user", "repository", "what", "result"];

#[derive(clap::Args)]
pub struct Args {
    /// Only this repository, which may have been deleted or renamed since
    repo: Option<PathBuf>,
    /// Only what this user did, also through sudo
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Only the last so long, such as 12h or 30d
    #[arg(long, value_name = "DURATION", value_parser = values::duration_flag)]
    since: Option<Duration>,
    /// Print JSON: an array with one object for each line
    #[arg(long)]
    json: bool,
}

type Line = Map<String, Value>;

struct Filter<'a> {
    repo: Option<String>,
    user: Option<&'a str>,
    since: Option<Timestamp>,
}

impl Filter<'_> {
    fn admits(&self, line: &Line) -> bool {
        let text = |key: &str| line.get(key).and_then(Value::as_str);
        let concerns = |repo: &str| match text("repository") {
            Some(name) => [Some(values::pattern(name)), text("to")].contains(&Some(repo)),
            None => text("pattern").is_some_and(|pattern| values::matches(values::pattern(pattern), repo)),
        };
        let time = text("time").and_then(|time| time.parse::<Timestamp>().ok());
        self.repo.as_deref().is_none_or(concerns)
            && self.user.is_none_or(|user| [text("user"), text("sudo_user")].contains(&Some(user)))
            && self.since.is_none_or(|since| time.is_none_or(|time| time >= since))
    }
}

/// The log's files, oldest first: those that logrotate has renamed to `FILE.N`, and then the current one.
fn open_with_rotated(path: &Path) -> io::Result<Vec<File>> {
    let rotated = (1..).map(|number: u32| path.with_added_extension(number.to_string()));
    let mut files = rotated.take_while(|file| file.is_file()).map(File::open).collect::<io::Result<Vec<_>>>()?;
    files.reverse();
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound && path.parent().is_some_and(Path::exists) => {}
        file => files.push(file?),
    }
    Ok(files)
}

pub fn run(args: &Args, config: &Config) -> Result<()> {
    let path = config.audit.as_ref().context("there is no audit log; set host.audit to start one")?;
    let failed = || format!("cannot read {}", path.display());
    let files = open_with_rotated(path).with_context(failed)?;
    let filter = Filter {
        repo: args.repo.as_ref().map(|given| name_of(config, given)),
        user: args.user.as_deref(),
        since: args.since.map(|since| sys::now() - since),
    };

    // The log may be larger than the memory, so the array is printed piece by piece.
    let (mut shown, mut corrupt) = (0, 0);
    for bytes in files.into_iter().flat_map(|file| BufReader::new(file).split(b'\n')) {
        let bytes = bytes.with_context(failed)?;
        let whole = serde_json::from_slice::<Line>(&bytes).ok();
        corrupt += usize::from(whole.is_none());
        let Some(line) = whole.or_else(|| after_torn_line(&bytes)).filter(|line| filter.admits(line)) else { continue };
        if args.json {
            let separator = if shown == 0 { '[' } else { ',' };
            writeln!(io::stdout(), "{separator}{}", printable_json(&serde_json::to_string(&line)?))?;
        } else {
            say(describe(line))?;
        }
        shown += 1;
    }
    if args.json {
        say(if shown == 0 { "[]" } else { "]" })?;
    } else if shown == 0 {
        warn(format!("{} has no such line", path.display()));
    }
    if corrupt > 0 {
        warn(format!("skipped {} that {} not JSON", count(corrupt, "line"), if corrupt == 1 { "is" } else { "are" }));
    }
    Ok(())
}

/// A full disk can leave the start of a line, to which the next one is appended.
fn after_torn_line(bytes: &[u8]) -> Option<Line> {
    let starts = (1..bytes.len()).filter(|&at| bytes[at..].starts_with(b"{\""));
    starts.filter_map(|at| serde_json::from_slice::<Line>(&bytes[at..]).ok()).find(|line| line.contains_key("what"))
}

fn name_of(config: &Config, given: &Path) -> String {
    let existing = Caller::root_for_admin(config).and_then(|root| targets::find(&root, given));
    existing.map_or_else(|_| values::pattern(&given.to_string_lossy()).to_owned(), |repo| repo.name.to_string())
}

/// A value gets quotes if it could pass for several fields.
fn describe(mut line: Line) -> String {
    let word = |value: &Value| match value.as_str() {
        Some(text) if !text.is_empty() && !text.contains(|c: char| c.is_whitespace() || c == '"') => text.to_owned(),
        _ => value.to_string(),
    };
    let mut words =
        COLUMNS.map(|key| line.remove(key).as_ref().filter(|value| !value.is_null()).map_or("-".into(), word)).to_vec();
    words.extend(line.iter().map(|(key, value)| format!("{key}={}", word(value))));
    words.join("  ")
}
