//! A push's lines in the audit log.

use anyhow::Result;
use serde_json::{Value, json};

use crate::audit;
use crate::repo::git::Git;
use crate::repo::refs::Update;
use crate::upkeep::Repository;

/// Writes one line for each ref that has changed.
pub fn record(repository: &Repository<'_>, updates: &[Update]) -> Result<()> {
    if repository.config.audit.is_none() {
        return Ok(());
    }
    let git = repository.repo.git_in_hook();
    for update in updates {
        audit::Entry::open(repository.config, repository.actor, Some(repository.repo.name.as_str()), "push")?
            .write(None, audit_fields(&git, update));
    }
    Ok(())
}

pub fn audit_fields(git: &Git, Update { old, new, name }: &Update) -> Value {
    let change = match (old, new) {
        (None, _) => "create",
        (_, None) => "delete",
        // git moves a tag only by force, and fails here for a ref that leads to no commit.
        (Some(old), Some(new)) if !name.starts_with("refs/tags/") && git.is_ancestor(old, new).unwrap_or(false) => {
            "fast-forward"
        }
        _ => "force",
    };
    let zeros = "0".repeat(old.iter().chain(new).next().map_or(0, |id| id.len()));
    let [old, new] = [old, new].map(|id| id.as_deref().unwrap_or(&zeros));
    json!({"ref": name, "old": old, "new": new, "change": change})
}
