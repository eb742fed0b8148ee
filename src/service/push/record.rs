//! A push's lines in the audit log.

use anyhow::Result;
use serde_json::json;

use crate::audit;
use crate::repo::refs::Update;
use crate::upkeep::Repository;

/// Writes one line for each ref that has changed.
pub fn record(repository: &Repository<'_>, updates: &[Update]) -> Result<()> {
    if repository.config.audit.is_none() {
        return Ok(());
    }
    let git = repository.repo.git_in_hook();
    for Update { old, new, name } in updates {
        let change = match (old, new) {
            (None, _) => "create",
            (_, None) => "delete",
            // git fails for a tag that leads to no commit.
            (Some(old), Some(new)) if git.is_ancestor(old, new).unwrap_or(false) => "fast-forward",
            _ => "force",
        };
        let zeros = "0".repeat(old.iter().chain(new).next().map_or(0, String::len));
        let [old, new] = [old, new].map(|id| id.as_ref().unwrap_or(&zeros));
        audit::Entry::open(repository.config, repository.actor, Some(repository.repo.name.as_str()), "push")?
            .write(None, json!({"ref": name, "old": old, "new": new, "change": change}));
    }
    Ok(())
}
