//! `cache`: showing or emptying it.

use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use indicatif::HumanBytes;
use serde_json::json;

use super::handle::Config;
use super::space;
use crate::sync::settings::Settings;
use crate::text::{count, printable};

const NO_CACHE: &str = "no cache is set up; run 'git config --global lfs-sync.cache ~/.cache/git-lfs-sync'";

pub fn run(as_json: bool, clears: bool) -> Result<()> {
    let (json, text) = match Config::read(&Settings::here()?) {
        Some(config) => {
            let directory = config.parse()?;
            let (root, limit) = (directory.root.to_string_lossy(), directory.limit);
            ensure!(
                directory.root.is_dir() || directory.root.symlink_metadata().is_err(),
                "the cache {root} is not a directory"
            );
            if clears {
                space::clear(&directory).with_context(|| format!("cannot empty the cache {root}"))?;
            }
            let entries = space::entries(&directory).with_context(|| format!("cannot read the cache {root}"))?;
            let bytes: u64 = entries.iter().map(|entry| entry.size).sum();
            let (objects, [used, most]) = (count(entries.len(), "object"), [bytes, limit].map(HumanBytes));
            (
                json!({"directory": root, "objects": entries.len(), "bytes": bytes, "limit": limit}),
                format!("The cache {root} has {objects}, with {used} of at most {most}"),
            )
        }
        None => {
            ensure!(!clears, NO_CACHE);
            (json!({"directory": null, "objects": 0, "bytes": 0, "limit": null}), NO_CACHE.replacen('n', "N", 1))
        }
    };
    Ok(writeln!(io::stdout(), "{}", if as_json { json.to_string() } else { printable(&text) })?)
}
