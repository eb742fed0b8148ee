//! Where a repository's refs point, in the files that git itself reads, however the repository keeps them.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::tree::Tree;
use crate::repo::Repo;

/// The names are bytes, because git does not force them to be UTF-8.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Refs {
    /// The line of the file `HEAD`: an id, or `ref: NAME`.
    pub head: Vec<u8>,
    pub ids: BTreeMap<Vec<u8>, String>,
    /// The commits at which the history is cut off, if it is.
    pub shallow: Vec<u8>,
}

/// The refs other than `HEAD` that name another ref, each as the path and the content of its file.
pub type SymbolicRefs = Vec<(PathBuf, Vec<u8>)>;

impl Refs {
    /// Also returns what git says of the refs that it cannot read.
    pub fn of(repo: &Repo) -> Result<(Self, SymbolicRefs, Vec<String>)> {
        let (listing, warnings) =
            repo.git().output_and_warnings(&["for-each-ref", "--format=%(objectname) %(refname) %(symref)"])?;
        let (mut ids, mut symbolic) = (BTreeMap::new(), SymbolicRefs::new());
        for line in listing.split(|&byte| byte == b'\n') {
            match line.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
                [id, name, b""] => drop(ids.insert(name.to_vec(), String::from_utf8(id.to_vec())?)),
                [_, name, target] => {
                    symbolic.push((OsStr::from_bytes(name).into(), [b"ref: ", target, b"\n"].concat()))
                }
                _ => {}
            }
        }
        let shallow = match fs::read(repo.dir.join("shallow")) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            bytes => bytes.context("cannot read its file shallow")?,
        };
        Ok((Self { head: read_head(repo)?, ids, shallow }, symbolic, warnings))
    }

    /// The inverse of `files`.
    pub fn from_tree(tree: &Tree) -> Result<Self> {
        let packed = tree.read("packed-refs")?.unwrap_or_default();
        let parse = |line: &[u8]| {
            let space = line.iter().position(|&byte| byte == b' ')?;
            Some((line[space + 1..].to_vec(), String::from_utf8_lossy(&line[..space]).into_owned()))
        };
        Ok(Self {
            head: tree.read("HEAD")?.unwrap_or_default().trim_ascii_end().to_vec(),
            ids: packed.split(|&byte| byte == b'\n').filter_map(parse).collect(),
            shallow: tree.read("shallow")?.unwrap_or_default(),
        })
    }

    /// The files of a git directory that has these refs.
    pub fn files(&self) -> Vec<(&'static str, Vec<u8>)> {
        let packed = self.ids.iter().flat_map(|(name, id)| [id.as_bytes(), b" ", name, b"\n"].concat()).collect();
        let mut files = vec![("HEAD", [&self.head[..], b"\n"].concat()), ("packed-refs", packed)];
        files.extend((!self.shallow.is_empty()).then(|| ("shallow", self.shallow.clone())));
        files
    }

    /// All that the refs point to, with a `HEAD` that is on no branch.
    pub fn tips(&self) -> BTreeSet<&str> {
        let detached = str::from_utf8(&self.head).ok().filter(|head| !head.starts_with("ref:"));
        self.ids.values().map(String::as_str).chain(detached).collect()
    }

    /// A history with only some of the refs, whose `HEAD` leads nowhere.
    pub fn with_only(&self, ids: impl IntoIterator<Item = (Vec<u8>, String)>) -> Self {
        Self { ids: ids.into_iter().collect(), shallow: self.shallow.clone(), ..Self::none() }
    }

    pub fn none() -> Self {
        Self { head: b"ref: refs/heads/none".into(), ..Self::default() }
    }
}

fn read_head(repo: &Repo) -> Result<Vec<u8>> {
    // git would fail if the branch's own file is broken. But with a reftable, or as a link, the file does not tell.
    let file = repo.dir.join("HEAD");
    if !file.is_symlink() && !repo.dir.join("reftable").exists() {
        return Ok(fs::read(file)?.trim_ascii_end().to_vec());
    }
    Ok(match repo.git().output_and_warnings(&["symbolic-ref", "--quiet", "HEAD"]) {
        Ok((target, _)) => [b"ref: ", target.trim_ascii_end()].concat(),
        Err(_) => repo.git().output(&["rev-parse", "--verify", "HEAD"], "")?.trim().into(),
    })
}
