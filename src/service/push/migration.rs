//! The `git lfs migrate` command that turns the refused files of a push into pointers.
//!
//! It names the files with `--include`. The shorter `--fixup` cannot be trusted: with a macro, git-lfs 3.3 hangs and 3.6
//! leaves files out. It also misses a file that was committed before its pattern, and converts old mistakes unasked.

use std::collections::BTreeSet;

use anyhow::Result;
use gix_glob::Pattern;
use gix_glob::pattern::Case;

use super::contents::Contents;
use crate::config::values::matches_file;
use crate::repo::git::Git;
use crate::repo::pointer;
use crate::repo::refs::Ref;

/// The command must fit on a command line. The next push names the rest.
const MAX_PATTERNS: usize = 100;

/// A refused path that no pattern can name without catching another plain file.
pub struct Ambiguous<'a> {
    pub path: &'a [u8],
    pub other: Vec<u8>,
}

/// The commits are named by their ids, because the server knows neither the client's branches nor its remotes.
pub fn command<'a>(
    git: &Git,
    refs: &[Ref],
    contents: &Contents,
    paths: &BTreeSet<&'a [u8]>,
) -> Result<Result<String, Ambiguous<'a>>> {
    let other_plain_files = |is_wanted: &dyn Fn(&[u8]) -> bool| {
        plain_files(git, refs, contents, &|other| !paths.contains(other) && is_wanted(other))
    };
    let mut types = wanted_types(git, contents, paths)?;
    for other in other_plain_files(&|other| extension(other).is_some_and(|ending| types.contains(ending)))? {
        types.retain(|ending| extension(&other) != Some(ending));
    }

    let (mut patterns, mut wildcards) = (BTreeSet::new(), Vec::new());
    for &path in paths {
        if patterns.len() == MAX_PATTERNS {
            break;
        }
        if let Some(ending) = extension(path).filter(|ending| types.contains(ending)) {
            patterns.insert(format!("*.{ending}"));
            continue;
        }
        let pattern = pattern_for(path);
        if patterns.insert(pattern.clone()) && pattern.contains(['?', '*']) {
            wildcards.extend(Pattern::from_bytes_without_negation(pattern.as_bytes()).map(|glob| (path, glob)));
        }
    }
    let catcher = |other: &[u8]| wildcards.iter().find(|(_, glob)| matches_file(glob, other, Case::Sensitive));
    if !wildcards.is_empty()
        && let Some(other) = other_plain_files(&|other| catcher(other).is_some())?.pop_first()
        && let Some(&(path, _)) = catcher(&other)
    {
        return Ok(Err(Ambiguous { path, other }));
    }

    let included = contents.commits.heads().into_iter().map(|head| format!(" --include-ref={head:.12}"));
    let excluded = contents.commits.bases().into_iter().map(|base| format!(" --exclude-ref={base:.12}"));
    let range: String = included.chain(excluded).collect();
    // The migration ends with a forced checkout, and `git stash` does not save the work in a submodule.
    Ok(Ok(format!(
        "git -c submodule.recurse=false lfs migrate import --yes --include=\"{}\"{range}",
        Vec::from_iter(patterns).join(",")
    )))
}

/// The extensions for which the command had better say `*.EXT`. git-lfs adds each pattern to `.gitattributes` unless it is
/// there, so that is best if all such files are in LFS anyway, or if the paths are too many.
fn wanted_types<'a>(git: &Git, contents: &Contents, paths: &BTreeSet<&'a [u8]>) -> Result<BTreeSet<&'a str>> {
    let mut types: BTreeSet<&str> = paths.iter().filter_map(|path| extension(path)).collect();
    if paths.len() <= MAX_PATTERNS {
        let (heads, samples) =
            (contents.commits.heads(), Vec::from_iter(types.iter().map(|ending| format!("any/file.{ending}"))));
        let files = samples.iter().flat_map(|path| heads.iter().map(|head| (head.as_str(), path.as_bytes())));
        let in_lfs = git.are_in_lfs(&files.collect::<Vec<_>>())?;
        let mut by_type = in_lfs.chunks(heads.len());
        types.retain(|_| by_type.next().is_some_and(|at_heads| !at_heads.contains(&false)));
    }
    Ok(types)
}

/// The paths among those that are wanted at which a tip or a new commit has a plain file.
fn plain_files(
    git: &Git,
    refs: &[Ref],
    contents: &Contents,
    is_wanted: &dyn Fn(&[u8]) -> bool,
) -> Result<BTreeSet<Vec<u8>>> {
    let steps = git.steps_through(refs)?;
    let at_tips = steps.iter().flat_map(|(_, step)| step).map(|(path, blob)| (path, blob));
    let files = at_tips.chain(contents.changes.iter().map(|change| (&change.path, &change.after)));
    let files = Vec::from_iter(
        files.filter(|(path, _)| is_wanted(path)).filter_map(|(path, blob)| Some((path, blob.as_ref()?))),
    );
    let plain = pointer::plain_among(git, files.iter().map(|(_, blob)| **blob))?;
    Ok(files.into_iter().filter(|(_, blob)| plain.contains(*blob)).map(|(path, _)| path.clone()).collect())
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
