//! Deleted repositories: `repo list --deleted`, `repo restore`, `repo purge`, and their removal by `gc --all`.

use std::slice;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use jiff::Timestamp;
use serde_json::json;

use super::catalog;
use super::change::{actor, audited, report_access_to};
use super::output::{self, say, warn};
use crate::config::Config;
use crate::repo::{RepoName, Root};
use crate::text::{quoted, shell_word, suggestion};
use crate::upkeep::{Catalog, Deleted, Dependents, Interrupted, Mode};

pub fn list(config: &Config, as_json: bool) -> Result<()> {
    let trash = Deleted::restorable(&Root::confined(config)?)?;
    if as_json {
        let record = |deleted: &Deleted| json!({"name": deleted.name, "deleted_at": deleted.deleted_at});
        return output::json(&trash.iter().map(record).collect::<Vec<_>>());
    }
    trash.iter().try_for_each(|deleted| say(format!("{}  deleted {:.0}", deleted.name, deleted.deleted_at)))
}

/// Oldest first, and never empty.
fn named(mut trash: Vec<Deleted>, name: &str) -> Result<Vec<Deleted>> {
    let hint = suggestion(name, trash.iter().map(|deleted| deleted.name.as_str()));
    trash.retain(|deleted| deleted.name.as_str() == name);
    ensure!(!trash.is_empty(), "there is no deleted repository {}{hint}", quoted(name));
    Ok(trash)
}

pub fn restore(config: &Config, name: &str) -> Result<()> {
    let name = catalog::change(config, "repo-restore", name, None, |catalog, interrupted| match interrupted {
        Some(Interrupted::Restored(restored)) if restored.as_str() == name => Ok(restored),
        _ => {
            let newest = named(Deleted::restorable(&catalog.root)?, name)?.pop().expect("there is at least one");
            catalog.restore(&newest)?;
            catalog::report_limits(None, config, &newest.name);
            Ok(newest.name)
        }
    })?;
    report_access_to(config, &name)?;
    warn_of_needed_trash(config, &name).unwrap_or_else(warn);
    say(format!("restored {name}"))
}

/// A restored repository may need another one that is still deleted.
fn warn_of_needed_trash(config: &Config, name: &RepoName) -> Result<()> {
    let trash = Deleted::restorable(&Root::confined(config)?)?;
    for (deleted, dependents) in trash.iter().zip(Dependents::of_purge(config, &trash)?) {
        if let Some((_, reason)) = dependents.found.iter().find(|(user, _)| user == name.as_str()) {
            let other = deleted.name.as_str();
            let command = format!("git-lfs-host repo restore {}", shell_word(other));
            warn(format!("{other} is deleted too, and {name} {reason}; clones may fail until you run '{command}'"));
        }
    }
    Ok(())
}

pub fn purge(config: &Config, name: &str, force: bool) -> Result<()> {
    catalog::change(config, "repo-purge", name, None, |catalog, _| {
        let trash = named(Deleted::list(&catalog.root)?, name)?;
        let oldest = &trash[0];
        if !force {
            let dependents = Dependents::of_purge(config, slice::from_ref(oldest))?.remove(0);
            if !dependents.found.is_empty() {
                bail!("{name} is still needed: {dependents}; use --force to destroy it all the same");
            }
            if let Some(doubt) = dependents.doubt {
                bail!("{doubt}; use --force to go on");
            }
        }
        catalog.purge(oldest)?;
        if trash.len() > 1 {
            warn(format!("the trash has {} more of that name, deleted later", trash.len() - 1));
        }
        say(format!("{name}, which was deleted at {:.0}, was removed for good", oldest.deleted_at))
    })
}

/// What `gc --all` has done, or would do, with a deleted repository.
pub enum Fate {
    Purged,
    Needed(Dependents),
    InGracePeriod,
}

/// Removes those whose grace period is over, and that no repository needs. `force` is for one that cannot be read.
pub fn empty(config: &Config, grace: Duration, force: bool, mode: Mode) -> Result<Vec<(Deleted, Result<Fate>)>> {
    let (root, cutoff, actor) = (Root::confined(config)?, Timestamp::now() - grace, actor());
    let is_due = |deleted: &Deleted| deleted.is_purging || deleted.deleted_at <= cutoff;
    let mut trash = Deleted::list(&root)?;
    let mut catalog = None;
    if mode == Mode::Apply && (trash.iter().any(is_due) || Catalog::has_unfinished_fork(config)) {
        // Under the lock, no restore can come in between.
        catalog = Some(catalog::open(config, &actor)?.0);
        trash = Deleted::list(&root)?;
    }
    let (due, waiting): (Vec<Deleted>, Vec<Deleted>) = trash.into_iter().partition(is_due);
    let decide = |deleted: &Deleted, dependents: Dependents| {
        if !dependents.found.is_empty() {
            return Ok(Fate::Needed(dependents));
        }
        if let Some(doubt) = dependents.doubt.filter(|_| !force) {
            bail!("the deleted repository stays, because {doubt}; use --force to go on");
        }
        if let Some(catalog) = &catalog {
            audited(config, "repo-purge", Some(deleted.name.as_str()), json!({}), || catalog.purge(deleted))?;
        }
        Ok(Fate::Purged)
    };
    let mut fates = Vec::new();
    for (dependents, deleted) in Dependents::of_purge(config, &due)?.into_iter().zip(due) {
        let fate = decide(&deleted, dependents);
        fates.push((deleted, fate));
    }
    fates.extend(waiting.into_iter().map(|deleted| (deleted, Ok(Fate::InGracePeriod))));
    Ok(fates)
}
