//! `usage`: what fills the disk, as a table with a stacked bar for each row.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::HumanBytes;
use serde::Serialize;

use super::gc::GRACE;
use super::import::workspace;
use super::output::{self, say, warn};
use super::targets::Targets;
use crate::access::Caller;
use crate::config::{Config, values};
use crate::repo::Root;
use crate::text::{count, printable};
use crate::upkeep::usage::{self, ByPath, Usage};
use crate::upkeep::{Deleted, Repository, Run};

const PARTS: [&str; 5] = ["current", "history", "unreferenced", "trash", "partial"];

/// One for each part. They differ in shape, so the bars need no colour.
const SYMBOLS: [char; 5] = ['█', '▒', '·', 'x', '~'];

/// On a terminal, the smaller rows are added up in one.
const MAX_ROWS: usize = 25;

const MIN_NAME_WIDTH: usize = 5;

/// The longest bar is as wide as the table, or this wide beside a narrower one.
const MIN_BAR_WIDTH: usize = 70;

const NO_PATH: &str = "(no path)";

#[derive(clap::Args)]
pub struct Args {
    /// Repositories, by name or path [default: all]
    #[arg(value_name = "REPO", conflicts_with = "all")]
    repos: Vec<PathBuf>,
    /// All repositories under host.root, else under the home directory
    #[arg(long)]
    all: bool,
    /// What each row stands for
    #[arg(long, default_value = "repo")]
    by: By,
    /// The grace period that expire is taken to have
    #[arg(long, value_name = "DURATION", default_value = GRACE, value_parser = values::duration_flag)]
    grace: Duration,
    /// Print JSON: an array with one object for each row, in bytes
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum By {
    Repo,
    Path,
    Directory,
    /// The file name's extension
    Type,
}

#[derive(Serialize)]
struct Row {
    name: String,
    #[serde(flatten)]
    usage: Usage,
}

pub fn run(args: &Args, config: &Config) -> Result<()> {
    let repos = Targets { repos: args.repos.clone(), all: args.repos.is_empty(), json: false }.repos(config)?;
    let (caller, mut run) = (Caller::from_environment(config)?, Run::begin());
    let (mut by_name, mut faults): (HashMap<String, Usage>, _) = (HashMap::new(), Vec::new());
    let mut fail = |name: String, error: anyhow::Error| {
        warn(format!("{name}: {error:#}"));
        faults.push(name);
    };
    for repo in &repos {
        let repository = Repository::new(config, &caller.root, repo.clone(), caller.name());
        let outcome = usage::by_path(&repository, args.grace, &mut run);
        let Ok(ByPath { rows: by_path, expire_refuses }) = outcome.map_err(|error| fail(repo.name.to_string(), error))
        else {
            continue;
        };
        if let Some(error) = expire_refuses {
            warn(format!("{}: expire would stop: {error:#}", repo.name));
        }
        for (path, usage) in by_path.into_iter().filter(|(_, usage)| args.by == By::Repo || usage.total() > 0) {
            let name = match args.by {
                By::Repo => repo.name.to_string(),
                By::Path | By::Directory if repos.len() > 1 => format!("{}:{}", repo.name, row_name(args.by, path)),
                by => row_name(by, path),
            };
            by_name.entry(name).or_default().add(&usage);
        }
    }
    if args.repos.is_empty() {
        let root = Root::confined(config)?;
        for directory in workspace::list(&root)? {
            by_name.entry(workspace::LABEL.to_owned()).or_default().partial += workspace::bytes_in(&directory);
        }
        for deleted in Deleted::list(&root)? {
            let name = format!("{} (deleted)", deleted.name);
            match usage::of_deleted(config, &deleted) {
                Ok(usage) => by_name.entry(name).or_default().add(&usage),
                Err(error) => fail(name, error),
            }
        }
    }
    let mut rows: Vec<Row> = by_name.into_iter().map(|(name, usage)| Row { name, usage }).collect();
    rows.sort_by(|a, b| (b.usage.total(), &a.name).cmp(&(a.usage.total(), &b.name)));
    if args.json { output::json(&rows) } else { print(rows) }?;
    ensure!(faults.is_empty(), "not all is well in {}", faults.join(", "));
    Ok(())
}

fn row_name(by: By, path: Option<String>) -> String {
    let Some(path) = path.filter(|path| !path.is_empty()) else { return NO_PATH.to_owned() };
    let (directory, file) = path.rsplit_once('/').unwrap_or((".", &path));
    match (by, file.rsplit_once('.')) {
        (By::Directory, _) => directory.to_owned(),
        (By::Type, Some((stem, extension))) if !stem.is_empty() => format!("*.{}", extension.to_lowercase()),
        (By::Type, _) => "(no extension)".to_owned(),
        _ => path,
    }
}

fn sum(name: String, rows: &[Row]) -> Row {
    let mut usage = Usage::default();
    rows.iter().for_each(|row| usage.add(&row.usage));
    Row { name, usage }
}

fn print(mut rows: Vec<Row>) -> Result<()> {
    let total = sum("total".to_owned(), &rows);
    // Some terminals do not know their size.
    let columns = rustix::termios::tcgetwinsize(io::stdout())
        .ok()
        .map(|size| if size.ws_col == 0 { 80 } else { size.ws_col.into() });
    // These rows get no bar, because their sum would dwarf the others.
    let mut sums = Vec::new();
    if columns.is_some() && rows.len() > MAX_ROWS {
        let rest = rows.split_off(MAX_ROWS - 1);
        sums.push(sum(format!("({})", count(rest.len(), "more row")), &rest));
    }

    // Unfinished uploads are rare, and the table is wide enough without them.
    let parts = &PARTS[..PARTS.len() - usize::from(total.usage.partial == 0)];
    let mut headings = [&["total"], parts].concat();
    headings.extend(total.usage.expirable.map(|_| "expirable"));
    let cells = |usage: &Usage| -> Vec<String> {
        let expirable = total.usage.expirable.map(|_| usage.expirable.unwrap_or(0));
        let bytes = [usage.total()].into_iter().chain(usage.parts().into_iter().take(parts.len())).chain(expirable);
        bytes.map(|bytes| if bytes == 0 { "-".to_owned() } else { HumanBytes(bytes).to_string() }).collect()
    };
    // The figures take no more room than they need, because the names get the rest.
    let mut widths: Vec<usize> = headings.iter().map(|heading| heading.len()).collect();
    let mut longest = 0;
    for row in rows.iter().chain(&sums).chain([&total]) {
        longest = longest.max(printable(&row.name).chars().count());
        for (width, cell) in widths.iter_mut().zip(cells(&row.usage)) {
            *width = cell.len().max(*width);
        }
    }
    let figures_width = table_line("", 0, &headings, &widths).len();
    let room = columns.map_or(usize::MAX, |columns: usize| columns.saturating_sub(figures_width).max(MIN_NAME_WIDTH));
    let name_width = longest.min(room);
    let say_figures = |Row { name, usage }: &Row| {
        let mut name = printable(name);
        // A name that does not fit beside its figures gets a line of its own.
        if name.chars().count() > name_width {
            say(std::mem::take(&mut name))?;
        }
        say(table_line(&name, name_width, &cells(usage), &widths))
    };

    let heading = table_line("", name_width, &headings, &widths);
    say(&heading)?;
    let largest = rows.iter().map(|row| row.usage.total()).max().unwrap_or(0);
    for row in &rows {
        say_figures(row)?;
        if let Some(columns) = columns {
            say(bar(&row.usage, largest, columns.min(heading.len().max(MIN_BAR_WIDTH))))?;
        }
    }
    sums.iter().try_for_each(say_figures)?;
    if rows.len() != 1 {
        say_figures(&total)?;
    }
    if columns.is_some() {
        let legend: Vec<String> = SYMBOLS.iter().zip(parts).map(|(symbol, part)| format!("{symbol} {part}")).collect();
        say(legend.join("   "))?;
    }
    total.usage.expirable.iter().try_for_each(|&bytes| say(format!("expire would free {}", HumanBytes(bytes))))
}

fn table_line(name: &str, name_width: usize, cells: &[impl AsRef<str>], widths: &[usize]) -> String {
    let cells: String = cells.iter().zip(widths).map(|(cell, &width)| format!("  {:>width$}", cell.as_ref())).collect();
    format!("{name:name_width$}{cells}")
}

/// The largest row fills the width. Rounding the running total keeps the parts from adding up to more.
fn bar(usage: &Usage, largest: u64, width: usize) -> String {
    let (mut bar, mut length, mut bytes) = (String::new(), 0, 0);
    for (part, symbol) in usage.parts().into_iter().zip(SYMBOLS) {
        bytes += u128::from(part);
        let end = (bytes * width as u128).div_ceil(largest.max(1).into()) as usize;
        bar.extend(std::iter::repeat_n(symbol, end - length));
        length = end;
    }
    bar
}
