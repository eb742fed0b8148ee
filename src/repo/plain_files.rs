//! Files that should be pointers: their commit's attributes say `filter=lfs`, but git has their content.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use super::attributes::{self, Files, Filter};
use super::git::Git;
use super::id::BlobId;
use super::pointer::{self, Pointers};
use super::refs::Ref;

/// A file at some tip that should be a pointer.
pub struct PlainFile {
    pub path: Vec<u8>,
    pub blob: BlobId,
    /// The first of the refs that has it.
    pub ref_name: String,
}

/// Those at the tips of these refs, in the order of their paths. The number of git processes is fixed. The pointers
/// that are `known` already need not be read again.
pub fn at_tips(git: &Git, refs: &[Ref], known: &Pointers) -> Result<Vec<PlainFile>> {
    let steps = git.steps_through(refs)?;
    let changes = steps.iter().flat_map(|(_, step)| step);
    let versions = changes.filter(|(path, _)| attributes::directory_of(path).is_some());
    let versions = Files::read(git, &versions.filter_map(|(_, blob)| *blob).collect())?;

    let (mut tree, mut attributes) = (HashMap::<&[u8], &BlobId>::new(), HashMap::new());
    let mut in_lfs: BTreeMap<(&[u8], &BlobId), &Ref> = BTreeMap::new();
    for (tip, step) in &steps {
        let mut has_other_attributes = false;
        for (path, blob) in step {
            match blob {
                Some(blob) => tree.insert(path, blob),
                None => tree.remove(&path[..]),
            };
            if let Some(directory) = attributes::directory_of(path) {
                attributes.insert(directory, *blob);
                has_other_attributes = true;
            }
        }
        let mut check = |path, blob| {
            if !known.contains_key(blob)
                && versions.filter_of(path, |directory| *attributes.get(directory)?) == Filter::Lfs
            {
                in_lfs.entry((path, blob)).or_insert(tip);
            }
        };
        if has_other_attributes {
            tree.iter().for_each(|(path, blob)| check(path, blob));
        } else {
            step.iter().for_each(|(path, blob)| blob.iter().for_each(|blob| check(path, blob)));
        }
    }
    if in_lfs.is_empty() {
        return Ok(Vec::new());
    }

    let plain = pointer::plain_among(git, in_lfs.keys().map(|(_, blob)| **blob))?;
    in_lfs.retain(|(_, blob), _| plain.contains(*blob));
    let describe = |((path, blob), tip): ((&[u8], &BlobId), &Ref)| PlainFile {
        path: path.to_vec(),
        ref_name: tip.name.clone(),
        blob: *blob,
    };
    Ok(in_lfs.into_iter().map(describe).collect())
}
