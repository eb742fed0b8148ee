//! Pointers: the small files in git that stand for LFS objects.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;

use super::git::Git;
use super::id::{BlobId, GitId};
use crate::object::{Object, Oid};

/// git-lfs takes only blobs below this size for pointers.
pub const SIZE_LIMIT: usize = 1024;

const VERSIONS: [&str; 3] =
    ["https://git-lfs.github.com/spec/v1", "https://hawser.github.com/spec/v1", "http://git-media.io/v/2"];

/// The objects that some pointers name, by the pointers' blobs.
pub type Pointers = HashMap<BlobId, Object>;

/// How to treat a key that today's git-lfs does not know. git-lfs takes a file with such a key for plain text.
#[derive(Clone, Copy, PartialEq)]
pub enum UnknownKeys {
    /// For gc, which must keep whatever any client might ask for.
    Allowed,
    /// For reporting missing objects, since no client would upload such a file's object.
    Refused,
}

pub fn parse(blob: &[u8], unknown: UnknownKeys) -> Option<Object> {
    let text = String::from_utf8_lossy(blob);
    let (mut versioned, mut oid, mut size) = (false, None, None);
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        match line.split_once(' ')? {
            ("version", url) if VERSIONS.contains(&url) => versioned = true,
            ("oid", value) => oid = Oid::parse(&value.strip_prefix("sha256:")?.to_ascii_lowercase()).ok(),
            ("size", value) => size = value.parse().ok(),
            (key, _) if key.starts_with("ext-") => {}
            _ if versioned && unknown == UnknownKeys::Allowed => {}
            _ => return None,
        }
    }
    versioned.then_some(Object { oid: oid?, size: size? })
}

pub fn text(Object { oid, size }: Object) -> String {
    format!("version {}\noid sha256:{oid}\nsize {size}\n", VERSIONS[0])
}

/// Every pointer in git's object database.
pub fn all(git: &Git, unknown: UnknownKeys) -> Result<Pointers> {
    let [mut reachable, unreachable] = by_reachability(git, unknown)?;
    reachable.extend(unreachable);
    Ok(reachable)
}

/// The pointers that a ref leads to, and then the others.
pub fn by_reachability(git: &Git, unknown: UnknownKeys) -> Result<[Pointers; 2]> {
    let [mut blobs, unreachable] = git.all_small_blobs(SIZE_LIMIT)?;
    blobs.extend(unreachable.iter().copied());
    let mut pointers = read(git, &blobs, unknown)?;
    let unreachable = pointers.extract_if(|blob, _| unreachable.contains(blob)).collect();
    Ok([pointers, unreachable])
}

/// Visits the blob's id and the object of each pointer that a ref leads to, as today's git-lfs knows them.
pub fn visit_reachable(git: &Git, visit: &mut dyn FnMut(BlobId, Object)) -> Result<()> {
    git.read_blobs(&git.reachable_small_blobs(SIZE_LIMIT)?, &mut |id, content| {
        if let Some(object) = parse(content, UnknownKeys::Refused) {
            visit(id, object);
        }
    })
}

/// The pointers among these blobs, as today's git-lfs knows them.
pub fn among(git: &Git, blobs: impl Iterator<Item = BlobId>) -> Result<Pointers> {
    select(git, blobs, UnknownKeys::Refused)
}

/// The pointers among these objects of git.
pub fn select(git: &Git, ids: impl Iterator<Item = impl Into<GitId>>, unknown: UnknownKeys) -> Result<Pointers> {
    among_sized(git, &git.blob_sizes(ids)?, unknown)
}

/// The pointers among blobs whose sizes are known.
pub fn among_sized(git: &Git, sizes: &HashMap<BlobId, usize>, unknown: UnknownKeys) -> Result<Pointers> {
    let small = sizes.iter().filter(|(_, size)| **size < SIZE_LIMIT);
    read(git, &small.map(|(id, _)| *id).collect(), unknown)
}

/// Those of the blobs that git-lfs would turn into pointers. It leaves an empty file as it is.
pub fn plain_among(git: &Git, blobs: impl Iterator<Item = BlobId>) -> Result<BTreeSet<BlobId>> {
    let sizes = git.blob_sizes(blobs)?;
    let pointers = among_sized(git, &sizes, UnknownKeys::Refused)?;
    Ok(sizes.into_iter().filter(|(id, size)| *size > 0 && !pointers.contains_key(id)).map(|(id, _)| id).collect())
}

fn read(git: &Git, blobs: &BTreeSet<BlobId>, unknown: UnknownKeys) -> Result<Pointers> {
    let mut pointers = Pointers::new();
    git.read_blobs(blobs, &mut |id, content| pointers.extend(parse(content, unknown).map(|object| (id, object))))?;
    Ok(pointers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pointers_are_known_in_each_form_that_git_lfs_reads_and_prose_about_them_is_not() {
        let oid = "ab".repeat(32);
        let plain = format!("version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize 12\n");
        let expected = Some(Object { oid: Oid::parse(&oid).unwrap(), size: 12 });
        for form in [
            plain.replace('\n', "\r\n"),
            format!("\n  {}", plain.trim()),
            plain.replace("git-lfs.github", "hawser.github"),
            plain.replace("oid ", &format!("ext-0-foo sha256:{}\noid ", "cd".repeat(32))),
            plain.replace("size ", "size +"),
        ] {
            assert_eq!(parse(form.as_bytes(), UnknownKeys::Allowed), expected, "{form}");
        }
        for form in
            [String::new(), format!("a pointer:\n{plain}"), plain.replace("v1", "v9"), plain.replace("12", "-1")]
        {
            assert_eq!(parse(form.as_bytes(), UnknownKeys::Allowed), None, "{form}");
        }
    }
}
