//! Files that should be pointers: their commit's attributes say `filter=lfs`, but git has their content.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;

use super::attributes::{self, Files};
use super::git::Git;
use super::pointer::{self, UnknownKeys};
use super::refs::Ref;

pub struct PlainFile {
    pub path: Vec<u8>,
    pub blob: String,
    /// The first of the refs that has it.
    pub ref_name: String,
}

/// How one tip differs from the one before it: each path with its blob, or with none if it has no file any more.
type Step = Vec<(Vec<u8>, Option<String>)>;

/// Those at the tips of these refs, in the order of their paths. The number of git processes is fixed.
pub fn at_tips(git: &Git, refs: &[Ref]) -> Result<Vec<PlainFile>> {
    let steps = steps(git, refs)?;
    let changes = steps.iter().flat_map(|(_, step)| step);
    let versions = changes.filter(|(path, _)| attributes::directory_of(path).is_some());
    let versions = Files::read(git, &versions.filter_map(|(_, blob)| blob.clone()).collect())?;

    let (mut tree, mut attributes) = (HashMap::<&[u8], &String>::new(), HashMap::new());
    let mut in_lfs: BTreeMap<(&[u8], &String), &Ref> = BTreeMap::new();
    for (tip, step) in &steps {
        let mut has_other_attributes = false;
        for (path, blob) in step {
            match blob {
                Some(blob) => tree.insert(path, blob),
                None => tree.remove(&path[..]),
            };
            if let Some(directory) = attributes::directory_of(path) {
                attributes.insert(directory, blob.as_deref());
                has_other_attributes = true;
            }
        }
        let mut check = |path, blob| {
            if versions.is_in_lfs(path, |directory| *attributes.get(directory)?) {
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

    let sizes = git.blob_sizes(in_lfs.keys().map(|(_, blob)| *blob))?;
    let pointers = pointer::among_sized(git, &sizes, UnknownKeys::Refused)?;
    // git-lfs leaves an empty file as it is.
    in_lfs.retain(|(_, blob), _| sizes[*blob] > 0 && !pointers.contains_key(*blob));
    let describe = |((path, blob), tip): ((&[u8], &String), &Ref)| PlainFile {
        path: path.to_vec(),
        ref_name: tip.name.clone(),
        blob: blob.clone(),
    };
    Ok(in_lfs.into_iter().map(describe).collect())
}

/// One for each commit that the refs lead to. The first has all of its files.
fn steps<'a>(git: &Git, refs: &'a [Ref]) -> Result<Vec<(&'a Ref, Step)>> {
    let commits = git.commits_of(refs.iter().map(|tip| tip.id.as_str()))?;
    let mut seen = BTreeSet::new();
    let tips = refs.iter().zip(&commits).filter_map(|(tip, commit)| Some((tip, commit.as_deref()?)));
    let tips: Vec<(&Ref, &str)> = tips.filter(|(_, commit)| seen.insert(*commit)).collect();
    let Some(&(_, first)) = tips.first() else { return Ok(Vec::new()) };

    let mut steps: HashMap<String, Step> = HashMap::new();
    let mut add = |commit: &str, path: &[u8], blob: Option<&str>| {
        steps.entry(commit.to_owned()).or_default().push((path.to_vec(), blob.map(str::to_owned)));
    };
    git.files_in(first, &mut |blob, path| add(first, path, Some(blob)))?;
    let pairs: String = tips.windows(2).map(|pair| format!("{} {}\n", pair[1].1, pair[0].1)).collect();
    if !pairs.is_empty() {
        git.diff(&pairs, &mut |change| add(change.commit, change.path, change.after))?;
    }
    Ok(tips.into_iter().map(|(tip, commit)| (tip, steps.remove(commit).unwrap_or_default())).collect())
}
