//! Asking git which LFS objects some commits need.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::Result;

use super::local::Local;
use super::partial;
use crate::object::Object;
use crate::repo::pointer;
use crate::repo::refs::Ref;

/// A pointer at one path.
pub struct Version {
    pub object: Object,
    pub path: String,
    /// What the path had before this version.
    pub previous: Option<Object>,
}

#[derive(Default)]
pub struct History {
    /// Oldest first. An object appears once for each time that it came to a path.
    pub versions: Vec<Version>,
    /// The paths that the commits change or delete, whether they are in LFS or not.
    pub changed_paths: BTreeSet<String>,
}

/// A blob that may be a pointer.
struct Candidate {
    blob: String,
    path: String,
    before: Option<String>,
}

/// What to do about a blob that a partial clone has left out.
#[derive(Clone, Copy, PartialEq)]
enum IfMissing {
    Fetch,
    Ignore,
}

/// The commits that `tips` lead to, without those that the `excluded` revisions lead to.
pub fn history(local: &Local, tips: &[Ref], excluded: &[String]) -> Result<History> {
    walk(local, tips, excluded, &[], IfMissing::Fetch)
}

/// The versions that can be found without the network, in the commits that `options` for `git rev-list` select.
pub fn sample(local: &Local, tips: &[Ref], options: &[&str]) -> Result<Vec<Version>> {
    if partial::lacks_trees(local) {
        return Ok(Vec::new());
    }
    Ok(walk(local, tips, &[], options, IfMissing::Ignore)?.versions)
}

fn walk(local: &Local, tips: &[Ref], excluded: &[String], options: &[&str], if_missing: IfMissing) -> Result<History> {
    let git = &local.git;
    let included = tips.iter().map(|tip| format!("{}\n", tip.id));
    let range: String = included.chain(excluded.iter().map(|revision| format!("^{revision}\n"))).collect();
    let (mut candidates, mut changed_paths) = (Vec::new(), BTreeSet::new());
    git.changes(&range, &[&["--topo-order", "--reverse"], options].concat(), &mut |change| {
        let path = String::from_utf8_lossy(change.path).into_owned();
        if let Some(blob) = change.blob {
            candidates.push(Candidate {
                blob: blob.to_owned(),
                path: path.clone(),
                before: change.before.map(str::to_owned),
            });
        }
        changed_paths.insert(path);
    })?;
    git.files_outside_commits(tips, &mut |_, blob, path| candidates.push(Candidate::new(blob, path)))?;
    Ok(History { versions: read_pointers(local, candidates, if_missing)?, changed_paths })
}

/// The files of some commits or trees.
pub fn trees(local: &Local, ids: &[String]) -> Result<Vec<Version>> {
    let mut candidates = Vec::new();
    for id in ids {
        local.git.files_in(id, &mut |blob, path| candidates.push(Candidate::new(blob, path)))?;
    }
    read_pointers(local, candidates, IfMissing::Fetch)
}

impl Candidate {
    fn new(blob: &str, path: &[u8]) -> Self {
        Self { blob: blob.to_owned(), path: String::from_utf8_lossy(path).into_owned(), before: None }
    }
}

fn read_pointers(local: &Local, candidates: Vec<Candidate>, if_missing: IfMissing) -> Result<Vec<Version>> {
    if candidates.is_empty() {
        return Ok(Vec::new());
    }
    let blobs: HashSet<&String> =
        candidates.iter().flat_map(|candidate| candidate.before.iter().chain([&candidate.blob])).collect();
    let mut missing = partial::missing(local, &blobs)?;
    if if_missing == IfMissing::Fetch {
        let needed: Vec<&String> = candidates.iter().filter_map(|candidate| missing.take(&candidate.blob)).collect();
        partial::fetch(local, &needed)?;
    }
    let pointers: HashMap<String, Object> = pointer::among(&local.git, blobs.difference(&missing).copied())?;
    let to_version = |Candidate { blob, path, before }| {
        // git-lfs never transfers the empty object.
        let object = *pointers.get(&blob).filter(|object| object.size > 0)?;
        Some(Version { object, path, previous: before.and_then(|before| pointers.get(&before).copied()) })
    };
    Ok(candidates.into_iter().filter_map(to_version).collect())
}

/// Keeps the first version of each object.
pub fn each_object_once(versions: impl IntoIterator<Item = Version>) -> Vec<Version> {
    let mut seen = HashSet::new();
    versions.into_iter().filter(|version| seen.insert(version.object.oid)).collect()
}

/// Like `each_object_once`, but the size counts too, or a pointer with a wrong one could take the place of the right one.
pub fn each_pointer_once(versions: impl IntoIterator<Item = Version>) -> Vec<Version> {
    let mut seen = HashSet::new();
    versions.into_iter().filter(|version| seen.insert(version.object)).collect()
}
