//! Reading the trees of many tips at a cost that goes by how much they differ, and with a fixed number of git processes.

use std::cmp::Reverse;
use std::collections::HashMap;

use anyhow::Result;

use super::git::Git;
use super::id::{BlobId, CommitId, GitId};
use super::refs::{Item, Ref};

/// The `until` of a tip that still is one.
pub const STILL: i64 = i64::MAX;

/// A commit or a tag that is, or was, the tip of a ref.
#[derive(Clone)]
pub struct Tip {
    pub id: GitId,
    pub ref_name: String,
    /// When the ref moved on, in Unix time.
    pub until: i64,
}

impl From<&Ref> for Tip {
    fn from(Ref { name, id }: &Ref) -> Self {
        Self { id: *id, ref_name: name.clone(), until: STILL }
    }
}

/// How one tip differs from the one before it: each path with its blob, or with none if it has no file any more.
pub type Step = Vec<(Vec<u8>, Option<BlobId>)>;

impl Git {
    /// For a caller that needs the whole tree of each tip. There is one step for each ref that leads to a commit, and the
    /// first has all of its files.
    pub fn steps_through<'a>(&self, refs: &'a [Ref]) -> Result<Vec<(&'a Ref, Step)>> {
        let commits = self.commits_of(refs.iter().map(|tip| tip.id))?;
        let mut tips = Vec::from_iter(refs.iter().zip(&commits).filter_map(|(tip, id)| Some((tip, (*id)?))));
        // git names only the commit in its answer, so the refs of one commit must come together.
        let first_index: HashMap<CommitId, usize> =
            tips.iter().enumerate().rev().map(|(index, tip)| (tip.1, index)).collect();
        tips.sort_by_key(|(_, commit)| first_index[commit]);
        let Some(&(_, first)) = tips.first() else { return Ok(Vec::new()) };

        let mut steps: HashMap<CommitId, Step> = HashMap::new();
        let mut add = |commit: CommitId, path: &[u8], blob: Option<BlobId>| {
            steps.entry(commit).or_default().push((path.to_vec(), blob));
        };
        self.files_in(&first, &mut |blob, path| add(first, path, Some(blob)))?;
        let pairs: String = tips.windows(2).map(|pair| format!("{} {}\n", pair[1].1, pair[0].1)).collect();
        self.diff(&pairs, &mut |change| add(change.commit, change.path, change.after))?;
        Ok(tips.into_iter().map(|(tip, commit)| (tip, steps.remove(&commit).unwrap_or_default())).collect())
    }

    /// Visits each item of each tip with its path. An item that several tips have is visited at least with the latest
    /// of them, or with the first of those if they are equally late. A tip that leads to no commit here is passed over.
    pub fn walk_tips(&self, tips: &[Tip], visit: &mut dyn FnMut(&Tip, &[u8], Item)) -> Result<()> {
        let commits = self.commits_of(tips.iter().map(|tip| tip.id))?;
        let mut tips: Vec<(&Tip, CommitId)> =
            tips.iter().zip(commits).filter_map(|(tip, commit)| Some((tip, commit?))).collect();
        tips.sort_by_key(|(tip, _)| Reverse(tip.until));
        let Some((first, first_commit)) = tips.first() else { return Ok(()) };
        self.items_in(first_commit, &mut |item, path| visit(first, path, item))?;

        // Each other tip is compared with one that came before it: of the same ref if possible, which differs least.
        let (mut by_commit, mut last_of_ref) = (HashMap::new(), HashMap::new());
        let (mut pairs, mut previous) = (String::new(), first_commit);
        for (tip, commit) in &tips {
            let other = last_of_ref.insert(&tip.ref_name, commit).unwrap_or(previous);
            if !by_commit.contains_key(commit) {
                by_commit.insert(commit, *tip);
                pairs.extend((commit != other).then(|| format!("{commit} {other}\n")));
            }
            previous = commit;
        }
        self.diff(&pairs, &mut |change| {
            if let Some(item) = change.after.map(Item::File).or(change.gitlink.map(Item::Gitlink)) {
                visit(by_commit[&change.commit], change.path, item);
            }
        })
    }
}
