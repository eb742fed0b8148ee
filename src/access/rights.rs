//! What a user may do in one repository.

use serde::{Deserialize, Serialize};

use crate::config::Role;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rights {
    pub role: Role,
    /// Where a writer may write.
    pub refs: Refs,
    /// The host to write to instead, if the repository is a gitolite mirror copy. Older tokens lack this field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mirror_of: Option<String>,
}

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
