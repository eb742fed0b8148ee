//! Reading the trees of many tips at a cost that goes by how much they differ, and with a fixed number of git processes.

use std::cmp::Reverse;
use std::collections::HashMap;

use anyhow::Result;

use super::git::Git;
use super::refs::{GITLINK_MODE, Ref, is_file};

/// The `until` of a tip that still is one.
pub const STILL: i64 = i64::MAX;

/// A commit or a tag that is, or was, the tip of a ref.
#[derive(Clone)]
pub struct Tip {
    pub id: String,
    pub ref_name: String,
    /// When the ref moved on, in Unix time.
    pub until: i64,
}

impl From<&Ref> for Tip {
    fn from(Ref { name, id }: &Ref) -> Self {
        Self { id: id.clone(), ref_name: name.clone(), until: STILL }
    }
}

/// What a tree has at a path.
pub enum Item<'a> {
    /// The id of a regular file's blob.
    File(&'a str),
    /// The id of a submodule's commit.
    Gitlink(&'a str),
}

impl Git {
    /// Visits each item of each tip with its path. An item that several tips have is visited at least with the latest
    /// of them, or with the first of those if they are equally late. A tip that leads to no commit here is passed over.
    pub fn walk_tips(&self, tips: &[Tip], visit: &mut dyn FnMut(&Tip, &[u8], Item<'_>)) -> Result<()> {
        let commits = self.commits_of(tips.iter().map(|tip| tip.id.as_str()))?;
        let mut tips: Vec<(&Tip, String)> =
            tips.iter().zip(commits).filter_map(|(tip, commit)| Some((tip, commit?))).collect();
        tips.sort_by_key(|(tip, _)| Reverse(tip.until));
        let Some((first, first_commit)) = tips.first() else { return Ok(()) };
        self.entries_in(first_commit, &mut |mode, id, path| match mode {
            GITLINK_MODE => visit(first, path, Item::Gitlink(id)),
            mode if is_file(mode) => visit(first, path, Item::File(id)),
            _ => {}
        })?;

        // Each other tip is compared with one that came before it: of the same ref if possible, which differs least.
        let (mut by_commit, mut last_of_ref) = (HashMap::new(), HashMap::new());
        let (mut pairs, mut previous) = (String::new(), first_commit);
        for (tip, commit) in &tips {
            let other = last_of_ref.insert(&tip.ref_name, commit).unwrap_or(previous);
            if !by_commit.contains_key(commit.as_str()) {
                by_commit.insert(commit.as_str(), *tip);
                pairs.extend((commit != other).then(|| format!("{commit} {other}\n")));
            }
            previous = commit;
        }
        if pairs.is_empty() {
            return Ok(());
        }
        self.diff(&pairs, &mut |change| {
            if let Some(item) = change.after.map(Item::File).or(change.gitlink.map(Item::Gitlink)) {
                visit(by_commit[change.commit], change.path, item);
            }
        })
    }
}
