//! Which paths a commit's `.gitattributes` files give to git-lfs.
//!
//! `git check-attr` takes one commit for each process, and needs git 2.40 for a commit that is not checked out. So the
//! files are evaluated here, and a test compares the result with git's. Like a clone, this knows nothing of the server's
//! own `info/attributes`.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use anyhow::Result;
use gix_attributes::parse::Kind;
use gix_attributes::{Assignment, AssignmentRef, State};
use gix_glob::Pattern;
use gix_glob::pattern::Case;

use super::git::Git;
use super::id::BlobId;
use crate::config::values::matches_file;

const FILE_NAME: &[u8] = b".gitattributes";

/// git ignores a line of this length or more.
const LINE_LIMIT: usize = 2048;

/// If the path is that of a `.gitattributes`, its directory: empty, or with a slash at its end.
pub fn directory_of(path: &[u8]) -> Option<&[u8]> {
    path.strip_suffix(FILE_NAME).filter(|directory| directory.is_empty() || directory.ends_with(b"/"))
}

/// The directories above a file, in the same form and from the nearest to the top.
fn directories_above(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..path.len()).rev().filter(|&end| end == 0 || path[end - 1] == b'/').map(|end| &path[..end])
}

/// What the attributes say of a path's `filter`.
#[derive(Clone, Copy, PartialEq)]
pub enum Filter {
    Lfs,
    /// Another one, or expressly none.
    Other,
    Unmentioned,
}

/// One version of one `.gitattributes`.
#[derive(Default)]
struct File {
    rules: Vec<(Pattern, Vec<Assignment>)>,
    macros: HashMap<String, Vec<Assignment>>,
}

impl File {
    /// Passes over a line with any fault in it, as git does.
    fn parse(content: &[u8]) -> Self {
        let mut file = Self::default();
        let lines = content.split(|&byte| byte == b'\n').filter(|line| line.len() < LINE_LIMIT);
        for (kind, assignments, _) in lines.flat_map(gix_attributes::parse).flatten() {
            let Ok(assignments) = assignments.map(|parsed| parsed.map(AssignmentRef::to_owned)).collect() else {
                continue;
            };
            match kind {
                Kind::Pattern(pattern) => file.rules.push((pattern, assignments)),
                Kind::Macro(name) => _ = file.macros.insert(name.as_str().to_owned(), assignments),
            }
        }
        file
    }
}

/// Some versions of `.gitattributes` files, by the ids of their blobs.
pub struct Files(HashMap<BlobId, File>);

impl Files {
    pub fn read(git: &Git, blobs: &BTreeSet<BlobId>) -> Result<Self> {
        let mut files = HashMap::new();
        if !blobs.is_empty() {
            git.read_blobs(blobs, &mut |id, content| _ = files.insert(id, File::parse(content)))?;
        }
        Ok(Self(files))
    }

    /// `blob_in` gives the id of a directory's `.gitattributes`, if it has one.
    ///
    /// The first mention of an attribute wins, going from the nearest file to the top one, and backwards in each.
    pub fn filter_of<'a>(&self, path: &'a [u8], blob_in: impl Fn(&'a [u8]) -> Option<BlobId>) -> Filter {
        let file_in = |directory| self.0.get(&blob_in(directory)?);
        // Only the top file can define macros.
        let mut search = Search { macros: file_in(&[]).map(|file| &file.macros), mentioned: HashSet::new() };
        let filter = directories_above(path).find_map(|directory| {
            let rules = file_in(directory)?.rules.iter().rev();
            let mut matching =
                rules.filter(|(pattern, _)| matches_file(pattern, &path[directory.len()..], Case::Sensitive));
            matching.find_map(|(_, assignments)| search.filter_in(assignments))
        });
        match filter {
            Some(State::Value(driver)) if driver.as_ref().as_bstr() == "lfs" => Filter::Lfs,
            Some(_) => Filter::Other,
            None => Filter::Unmentioned,
        }
    }
}

/// The search for one path's `filter`.
struct Search<'a> {
    macros: Option<&'a HashMap<String, Vec<Assignment>>>,
    mentioned: HashSet<&'a str>,
}

impl<'a> Search<'a> {
    /// This is not recursive, because whoever can push decides how deeply macros are nested.
    fn filter_in(&mut self, assignments: &'a [Assignment]) -> Option<&'a State> {
        let mut pending = Vec::from_iter(assignments);
        while let Some(Assignment { name, state }) = pending.pop() {
            if name.as_str() == "filter" {
                return Some(state);
            }
            if let Some(expansion) = self.macros.and_then(|macros| macros.get(name.as_str()))
                && self.mentioned.insert(name.as_str())
                && *state == State::Set
            {
                pending.extend(expansion);
            }
        }
        None
    }
}

impl Git {
    /// Whether each commit or tree says `filter=lfs` for each path.
    pub fn are_in_lfs(&self, files: &[(&str, &[u8])]) -> Result<Vec<bool>> {
        Ok(self.filters_of(files)?.into_iter().map(|filter| filter == Filter::Lfs).collect())
    }

    /// This takes two git processes.
    pub fn filters_of(&self, files: &[(&str, &[u8])]) -> Result<Vec<Filter>> {
        let mut blobs: BTreeMap<(&str, &[u8]), Option<BlobId>> = BTreeMap::new();
        for &(revision, path) in files {
            // git reads one name from each line.
            let directories = directories_above(path).filter(|directory| !directory.contains(&b'\n'));
            blobs.extend(directories.map(|directory| ((revision, directory), None)));
        }
        let found =
            self.blobs_at(blobs.keys().map(|&(revision, directory)| (revision, [directory, FILE_NAME].concat())))?;
        let versions = Files::read(self, &found.iter().flatten().copied().collect())?;
        blobs.values_mut().zip(found).for_each(|(blob, found)| *blob = found);
        let filter_of = |&(revision, path): &(&str, &[u8])| {
            versions.filter_of(path, |directory| *blobs.get(&(revision, directory))?)
        };
        Ok(files.iter().map(filter_of).collect())
    }
}
