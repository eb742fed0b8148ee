//! What a user may do in one repository.

use serde::{Deserialize, Serialize};

use crate::config::Role;

/// What one user may do in one repository.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rights {
    pub role: Role,
    /// Where a writer may write.
    pub refs: Refs,
    /// The host to write to instead, if the repository is a gitolite mirror copy. Older tokens lack this field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mirror_of: Option<String>,
}

/// The refs that a writer may write to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Refs {
    All,
    /// These and those below them.
    Only(Vec<String>),
    /// Its rules are patterns with exceptions, so it is asked about each ref.
    Gitolite,
}

impl From<Role> for Rights {
    fn from(role: Role) -> Self {
        Self { role, refs: Refs::All, mirror_of: None }
    }
}

impl Rights {
    /// Whether they allow more than a grant of this role does, which may be limited to a ref.
    pub fn exceed(&self, role: Role, is_limited: bool) -> bool {
        self.role > role || self.role == role && is_limited && matches!(self.refs, Refs::All)
    }

    /// What both allow.
    pub fn limited_by(self, other: Self) -> Self {
        let refs = match (self.refs, other.refs) {
            (Refs::Only(ours), Refs::Only(theirs)) => {
                let is_covered = |name: &String, tops: &[String]| tops.iter().any(|top| is_within(name, top));
                let mut both: Vec<String> = ours.iter().chain(&theirs).cloned().collect();
                both.retain(|name| is_covered(name, &ours) && is_covered(name, &theirs));
                both.sort();
                both.dedup();
                Refs::Only(both)
            }
            (Refs::All, refs) | (refs, _) => refs,
        };
        Self { role: self.role.min(other.role), refs, mirror_of: self.mirror_of }
    }
}

/// Whether the ref is `top` or lies below it.
pub fn is_within(name: &str, top: &str) -> bool {
    name.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
