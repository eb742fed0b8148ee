//! One reason why a request is stale, and the words that tell its user what to do.

use super::versions::Tip;
use crate::repo::file_history::LastChange;
use crate::store::LockPath;

/// An object is downloaded again if git-lfs is given another store. It empties `lfs/tmp` by itself.
const FETCH_AGAIN: &str = "git -c lfs.storage=lfs/tmp/again lfs fetch REMOTE";

/// The ways in which a request can be stale.
pub enum Kind<'a> {
    /// If the server lacks the user's branch, the tip is that of the one with the newest version. `spelling` is its
    /// path of the file.
    NotPulled { is_own_branch: bool, spelling: String },
    /// git-lfs has named `requested`, but the user may be on another branch that tracks it.
    Elsewhere { requested: &'a str, has_had_it: bool },
    /// The server does not have the user's branch.
    Unpushed,
}

/// One version that the user lacks.
pub struct Reason<'a> {
    pub kind: Kind<'a>,
    /// What the user lacks, and the commit that brought it.
    pub tip: &'a Tip<'a>,
    pub change: LastChange,
}

impl Reason<'_> {
    pub fn describe(&self, path: &LockPath) -> String {
        let (branch, LastChange { commit, author }) = (self.tip.branch.short_name(), &self.change);
        let is_deleted = self.tip.version.is_absent();
        let what = if is_deleted { "was deleted" } else { "has a newer version" };
        let pull = match self.kind {
            Kind::NotPulled { is_own_branch: false, .. } => {
                format!("push your branch, or pull {branch} into your branch")
            }
            _ => "pull it".to_owned(),
        };
        let cure = match &self.kind {
            Kind::NotPulled { .. } if is_deleted => format!(
                "or moved; {pull}, and lock the file where it is now (if you mean a new file of that name, push it \
                 before you lock it)"
            ),
            Kind::NotPulled { spelling, .. } => format!(
                "which you have not downloaded; {pull} before you lock (if a pull leaves it out, run 'git lfs pull \
                 --exclude= --include={}'; if your files came by another way, run '{FETCH_AGAIN}')",
                pattern(spelling)
            ),
            Kind::Elsewhere { requested, has_had_it } => format!(
                "which {requested} lacks; if you are on {requested}, merge {branch} and push{}; if not, git-lfs has \
                 named your branch's upstream, so run 'git branch --unset-upstream'",
                if *has_had_it { String::new() } else { format!(", or work on {branch} itself") }
            ),
            Kind::Unpushed => format!("which your branch may lack; merge {branch} into yours, and push yours"),
        };
        format!("'{path}' {what} on {branch}, by {author} in {commit:.10}, {cure}")
    }
}

/// One word for any shell, which git-lfs takes for a pattern that matches the path. Its `?` stands for one byte.
fn pattern(path: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "/._-+@".contains(c);
    let plain: String =
        path.chars().map(|c| if is_plain(c) { c.to_string() } else { "?".repeat(c.len_utf8()) }).collect();
    if plain.contains('?') { format!("\"{plain}\"") } else { plain }
}
