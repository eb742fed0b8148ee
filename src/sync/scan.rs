//! Asking git which versions of LFS files a history has.

use std::collections::HashSet;
use std::io::BufRead;

use anyhow::Result;

use super::local::Local;
use crate::object::Object;
use crate::repo::id::BlobId;
use crate::repo::pointer;

/// A pointer at one path.
pub struct Version {
    pub object: Object,
    pub path: String,
    /// What the path had before this version.
    pub previous: Option<Object>,
}

/// A blob that may be a pointer, its path, and the blob that the path had before.
type Candidate = (BlobId, String, Option<BlobId>);

/// All that `HEAD` and the refs lead to, oldest first. An object appears once for each time that it came to a path.
pub fn everything(local: &Local) -> Result<Vec<Version>> {
    let mut candidates = changes(local, &["--all"])?;
    local.git.files_outside_commits(&local.git.refs()?, &mut |_, blob, path| {
        candidates.push((blob, String::from_utf8_lossy(path).into_owned(), None));
    })?;
    read_pointers(local, candidates, false)
}

/// The versions that can be found without the network, in the commits that `options` for `git rev-list` select. In a
/// partial clone, git would log in once for each tree or blob that it lacks and is asked about.
pub fn sample(local: &Local, options: &[&str]) -> Result<Vec<Version>> {
    let filters: Vec<_> = local.settings.in_subsections("remote", "partialclonefilter").collect();
    if filters.iter().any(|(_, filter)| filter.contains("tree:")) {
        return Ok(Vec::new());
    }
    let is_partial = !filters.is_empty() || local.settings.get("extensions.partialclone").is_some();
    read_pointers(local, changes(local, options)?, is_partial)
}

fn changes(local: &Local, options: &[&str]) -> Result<Vec<Candidate>> {
    let mut candidates = Vec::new();
    local.git.changes("", &[&["--topo-order", "--reverse"], options].concat(), &mut |change| {
        let path = String::from_utf8_lossy(change.path).into_owned();
        candidates.extend(change.blob.map(|blob| (blob, path, change.before)));
    })?;
    Ok(candidates)
}

fn read_pointers(local: &Local, candidates: Vec<Candidate>, skip_missing: bool) -> Result<Vec<Version>> {
    let blobs: HashSet<BlobId> =
        candidates.iter().flat_map(|&(blob, _, before)| before.into_iter().chain([blob])).collect();
    let mut missing = HashSet::new();
    if skip_missing {
        missing = blobs.clone();
        let list_all = ["cat-file", "--batch-all-objects", "--unordered", "--batch-check=%(objectname)"];
        local.git.stream(&list_all, "", |ids| {
            ids.lines().try_for_each(|id| Ok(_ = missing.remove(&BlobId::parse(&id?)?)))
        })?;
    }
    let pointers = pointer::among(&local.git, blobs.difference(&missing).copied())?;
    let to_version = |(blob, path, before): Candidate| {
        // git-lfs never transfers the empty object.
        let object = *pointers.get(&blob).filter(|object| object.size > 0)?;
        Some(Version { object, path, previous: before.and_then(|before| pointers.get(&before).copied()) })
    };
    Ok(candidates.into_iter().filter_map(to_version).collect())
}

/// Keeps the first version of each object. The size counts too, or a pointer with a wrong one could take the place of
/// the right one.
pub fn each_pointer_once(versions: &[Version]) -> impl Iterator<Item = &Version> {
    let mut seen = HashSet::new();
    versions.iter().filter(move |version| seen.insert(version.object))
}
