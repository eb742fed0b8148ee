//! The arguments that `git archive --remote` sends.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, anyhow};
use clap::Parser;

/// An unknown argument is refused, because it might change the archive in a way that we would not follow.
#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true, infer_long_args = true, args_override_self = true)]
pub struct Request {
    #[arg(long, default_value = "tar")]
    pub format: String,
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    pub prefix: OsString,
    #[arg(long)]
    mtime: Option<String>,
    #[arg(long)]
    worktree_attributes: bool,
    #[arg(short, long)]
    pub verbose: bool,
    #[arg(short, long)]
    pub list: bool,
    /// Of compression, as in `-9`.
    #[arg(skip)]
    pub level: Option<u32>,
    /// `REVISION` or `REVISION:DIRECTORY`.
    pub tree: Option<OsString>,
    paths: Vec<OsString>,
}

impl Request {
    pub fn parse(arguments: &[OsString]) -> Result<Self> {
        let level_in = |argument: &OsString| argument.to_str()?.strip_prefix('-')?.parse::<u32>().ok();
        let options_end = arguments.iter().position(|argument| argument == "--").unwrap_or(arguments.len());
        let (options, rest) = arguments.split_at(options_end);
        let others = options.iter().filter(|argument| level_in(argument).is_none()).chain(rest);
        let request = Self::try_parse_from(others).map_err(|error| {
            anyhow!("{}", error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: "))
        })?;
        Ok(Self { level: options.iter().rev().find_map(level_in), ..request })
    }

    /// The directory is empty, or has a slash at its end.
    pub fn revision_and_directory(&self) -> (String, Vec<u8>) {
        let mut parts = self.tree.as_deref().unwrap_or_default().as_bytes().splitn(2, |&byte| byte == b':');
        let revision = String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned();
        let mut directory = parts.next().unwrap_or_default().to_vec();
        if directory.last().is_some_and(|&last| last != b'/') {
            directory.push(b'/');
        }
        (revision, directory)
    }

    /// The arguments that ask git for the same files of another revision. `options` give at least the format.
    pub fn for_git(&self, revision: &str, options: &[String]) -> Vec<OsString> {
        let joined = |start: &str, rest: &OsStr| OsString::from_iter([start.as_ref(), rest]);
        let tree = self.tree.as_deref().unwrap_or_default().as_bytes();
        let colon = tree.iter().position(|&byte| byte == b':').unwrap_or(tree.len());

        let mut arguments: Vec<OsString> = options.iter().map(OsString::from).collect();
        arguments.push(joined("--prefix=", &self.prefix));
        arguments.extend(self.mtime.iter().map(|time| format!("--mtime={time}").into()));
        arguments.extend(self.worktree_attributes.then(|| "--worktree-attributes".into()));
        arguments.extend(["--".into(), joined(revision, OsStr::from_bytes(&tree[colon..]))]);
        arguments.extend_from_slice(&self.paths);
        arguments
    }
}
