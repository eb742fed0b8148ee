//! The note of `fsck` and `repo import` on files that should be pointers.

use serde_json::{Value, json};

use crate::repo::Repo;
use crate::repo::plain_files::{self, PlainFile};
use crate::repo::pointer::Pointers;
use crate::text::count;

const MAX_NAMED: usize = 20;

/// The lines of the note, and all such files as JSON. They are no fault, because no content is lost.
pub fn note(repo: &Repo) -> (Vec<String>, Value) {
    let git = repo.git();
    let files = match git.refs().and_then(|refs| plain_files::at_tips(&git, &refs, &Pointers::new())) {
        Ok(files) => files,
        Err(error) => {
            return (vec![format!("note: cannot look for files that should be pointers: {error:#}")], Value::Null);
        }
    };
    let path = |file: &PlainFile| String::from_utf8_lossy(&file.path).into_owned();
    let describe = |file: &PlainFile| {
        format!("note: {} in {} should be an LFS pointer, but is a plain file", path(file), file.ref_name)
    };
    let mut lines: Vec<String> = files.iter().take(MAX_NAMED).map(describe).collect();
    if files.len() > MAX_NAMED {
        lines.push(format!("note: --json lists {} too", count(files.len() - MAX_NAMED, "other such file")));
    }
    if !files.is_empty() {
        lines.push(
            "note: on a branch, someone with git-lfs can run 'git add --renormalize .', commit and push".to_owned(),
        );
    }
    (lines, files.iter().map(|file| json!({"path": path(file), "ref": file.ref_name})).collect())
}
