//! Partial clones. git fetches each missing blob that it is asked about with a login of its own, so we never ask about one.

use std::collections::HashSet;
use std::io::BufRead;

use anyhow::Result;

use super::local::Local;
use super::settings::is_true;

/// The remote that has what this clone has left out. `None` for a complete clone.
fn promisor(local: &Local) -> Option<&str> {
    let marked = local.settings.in_subsections("remote", "promisor").find(|(_, value)| is_true(value));
    marked.map(|(name, _)| name).or(local.settings.get("extensions.partialclone"))
}

/// In such a clone, reading the history costs a login for each commit.
pub fn lacks_trees(local: &Local) -> bool {
    local.settings.in_subsections("remote", "partialclonefilter").any(|(_, filter)| filter.contains("tree:"))
}

/// Those of the blobs that this clone has left out.
pub fn missing<'a>(local: &Local, blobs: &HashSet<&'a String>) -> Result<HashSet<&'a String>> {
    if promisor(local).is_none() {
        return Ok(HashSet::new());
    }
    let list_all = ["cat-file", "--batch-all-objects", "--unordered", "--batch-check=%(objectname)"];
    let mut missing = blobs.clone();
    local.git.stream(&list_all, "", |output| {
        for id in BufRead::lines(output) {
            missing.remove(&id?);
        }
        Ok(())
    })?;
    Ok(missing)
}

/// Gets the blobs with one login, by the command that git itself uses for that.
pub fn fetch(local: &Local, blobs: &[&String]) -> Result<()> {
    let Some(remote) = promisor(local).filter(|_| !blobs.is_empty()) else { return Ok(()) };
    let command = ["-c", "fetch.negotiationAlgorithm=noop", "fetch", "--stdin", "--filter=blob:none"];
    let nothing_else = ["--quiet", "--no-tags", "--no-write-fetch-head", "--recurse-submodules=no"];
    let input: String = blobs.iter().flat_map(|blob| [blob.as_str(), "\n"]).collect();
    local.git.output(&[&command[..], &nothing_else, &["--", remote]].concat(), &input).map(drop)
}
