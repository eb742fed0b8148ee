//! The `git lfs migrate` command that turns the refused files of a push into pointers.
//!
//! It names the files with `--include`. The shorter `--fixup` cannot be trusted: with a macro, git-lfs 3.3 hangs and 3.6
//! leaves files out. It also misses a file that was committed before its pattern, and converts old mistakes unasked.

use std::collections::{BTreeSet, HashSet};

use anyhow::Result;

use super::contents::Contents;
use crate::repo::git::Git;
use crate::repo::pointer;
use crate::repo::refs::Ref;

/// The command must fit on a command line. The next push names the rest.
const MAX_PATTERNS: usize = 100;

/// The commits are named by their ids, because the server knows neither the client's branches nor its remotes.
pub fn command(git: &Git, refs: &[Ref], contents: &Contents, paths: &BTreeSet<&[u8]>) -> Result<String> {
    let whole_types = whole_types(git, refs, contents, paths)?;
    let pattern = |path: &&[u8]| match extension(path).filter(|extension| whole_types.contains(extension)) {
        Some(extension) => format!("*.{extension}"),
        None => pattern_for(path),
    };
    let patterns = Vec::from_iter(BTreeSet::from_iter(paths.iter().map(pattern)).into_iter().take(MAX_PATTERNS));
    let included = contents.heads().into_iter().map(|head| format!(" --include-ref={head:.12}"));
    let excluded = contents.bases().into_iter().map(|base| format!(" --exclude-ref={base:.12}"));
    let range: String = included.chain(excluded).collect();
    Ok(format!("git lfs migrate import --yes --include=\"{}\"{range}", patterns.join(",")))
}

/// The extensions for which the command can say `*.EXT`. git-lfs adds each pattern to `.gitattributes` unless it is there,
/// so that is best if all such files are in LFS anyway, or if the paths are too many. But it must not catch any other plain file.
fn whole_types<'a>(
    git: &Git,
    refs: &[Ref],
    contents: &Contents,
    paths: &BTreeSet<&'a [u8]>,
) -> Result<BTreeSet<&'a str>> {
    let mut types: BTreeSet<&str> = paths.iter().filter_map(|path| extension(path)).collect();
    if paths.len() <= MAX_PATTERNS {
        let (heads, samples) =
            (contents.heads(), Vec::from_iter(types.iter().map(|ending| format!("any/file.{ending}"))));
        let files = samples.iter().flat_map(|path| heads.iter().map(|head| (*head, path.as_bytes())));
        let in_lfs = git.are_in_lfs(&files.collect::<Vec<_>>())?;
        let mut by_type = in_lfs.chunks(heads.len());
        types.retain(|_| by_type.next().is_some_and(|at_heads| !at_heads.contains(&false)));
    }

    let steps = git.steps_through(refs)?;
    let at_tips = steps.iter().flat_map(|(_, step)| step).map(|(path, blob)| (path, blob.as_ref()));
    let changed = contents.changes.iter().map(|change| (&change.path, change.after.as_ref()));
    let other_file = |(path, blob): (&Vec<u8>, Option<&String>)| {
        Some((*types.get(extension(path)?)?, blob.filter(|_| !paths.contains(&path[..]))?.clone()))
    };
    let others: HashSet<(&str, String)> = at_tips.chain(changed).filter_map(other_file).collect();
    let plain = pointer::plain_among(git, others.iter().map(|(_, blob)| blob))?;
    for (ending, _) in others.iter().filter(|(_, blob)| plain.contains(blob)) {
        types.remove(ending);
    }
    Ok(types)
}

fn extension(path: &[u8]) -> Option<&str> {
    let ending = &path[path.iter().rposition(|&byte| byte == b'.')? + 1..];
    str::from_utf8(ending).ok().filter(|_| !ending.is_empty() && ending.iter().all(u8::is_ascii_alphanumeric))
}

/// A pattern for one path, with a wildcard for each character that means something to a shell or to git-lfs.
fn pattern_for(path: &[u8]) -> String {
    let safe = |c: char| match c {
        char::REPLACEMENT_CHARACTER => '*',
        _ if c.is_control() || "\"'`$%!,\\*[]#".contains(c) => '?',
        _ => c,
    };
    // Without any slash, it would match in every directory.
    let anchor = (!path.contains(&b'/')).then_some('/');
    let pattern: String = anchor.into_iter().chain(String::from_utf8_lossy(path).chars().map(safe)).collect();
    // git-lfs trims each pattern.
    pattern.strip_suffix(' ').map_or(pattern.clone(), |start| format!("{start}?"))
}
