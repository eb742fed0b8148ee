//! The `repo` subcommands. `import.rs` has `repo import`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;

use super::change::{actor, audited, report_access_by_name, report_access_to};
use super::output::{self, say, warn, with_progress};
use super::{hook_files, import, targets};
use crate::config::{Config, values};
use crate::repo::{Repo, RepoName, Root};
use crate::text::{quoted, suggestion};
use crate::upkeep::{Catalog, Deleted};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a bare repository under the root, with the hooks that guard pushes
    Create {
        /// Its name, such as art/game
        name: String,
    },
    /// List the repositories under the root
    List {
        /// List the deleted ones that can still be restored instead
        #[arg(long)]
        deleted: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Rename a repository; its objects, its locks and the rules that name exactly it follow
    Rename { old: PathBuf, new: String },
    /// Copy a repository's refs and objects, but not its locks; on one file system the bytes are shared
    Fork { source: PathBuf, new: String },
    /// Move a repository to a trash that no client can reach; 'gc --all' empties that after the grace period
    Delete { name: PathBuf },
    /// Bring back the repository that was last deleted under this name
    Restore { name: String },
    /// Copy every ref and every LFS object from another server; it can be run again
    Import(import::Args),
}

pub fn run(command: Command, config: &Config, named_file: Option<&Path>) -> Result<()> {
    let add_hooks = |repo: &Repo| hook_files::install_in_new(repo, named_file);
    match command {
        Command::List { deleted: false, json } => list(config, json),
        Command::List { deleted: true, json } => list_deleted(config, json),
        Command::Import(args) => import::run(&args, config, &add_hooks),
        Command::Create { name } => {
            let name = RepoName::parse(&name)?;
            let repo = change(config, "repo-create", name.as_str(), None, |catalog, _| {
                let repo = catalog.create(&name, &[], &add_hooks)?;
                if catalog.has_rules_for(&name) && catalog.root.retired_names()?.generation(name.as_str()) > 0 {
                    warn(format!("rules name {name} already, perhaps for the earlier repository of that name"));
                }
                Ok(repo)
            })?;
            let branch = repo.git().ask(&["symbolic-ref", "--short", "HEAD"])?.unwrap_or_default();
            Ok(say(format!("created {} in {}, with the default branch {branch}", repo.name, repo.dir.display()))?)
        }
        Command::Rename { old, new } => rename(config, &old, &RepoName::parse(&new)?),
        Command::Fork { source, new } => {
            let (source, new) = (targets::find(&Root::confined(config)?, &source)?, RepoName::parse(&new)?);
            let name = source.name.clone();
            let fork = change(config, "repo-fork", name.as_str(), Some(&new), |catalog, _| {
                with_progress(new.as_str(), |progress| catalog.fork(source, &new, &add_hooks, progress))
            })?;
            report_access_to(config, &new)?;
            import::warn_of_lfsconfig(&fork);
            Ok(say(format!("forked {name} to {new}"))?)
        }
        Command::Delete { name } => delete(config, &name),
        Command::Restore { name } => restore(config, values::pattern(&name)),
    }
}

/// `work` is also told the old and new name of an interrupted move that has just been finished.
fn change<T>(
    config: &Config,
    what: &str,
    repo: &str,
    to: Option<&RepoName>,
    work: impl FnOnce(&Catalog<'_>, Option<[RepoName; 2]>) -> Result<T>,
) -> Result<T> {
    audited(config, what, Some(repo), json!({"to": to}), || {
        let actor = actor();
        let (catalog, finished) = Catalog::open(config, &actor)?;
        if let Some([old, new]) = &finished {
            warn(format!("finished the interrupted move of {old} to {new}"));
        }
        work(&catalog, finished)
    })
}

fn rename(config: &Config, old: &Path, new: &RepoName) -> Result<()> {
    let old = change(config, "repo-rename", &old.to_string_lossy(), Some(new), |catalog, finished| {
        if let Some([old, _]) = finished.filter(|[from, to]| *from == RepoName::of(old) && to == new) {
            return Ok(old);
        }
        let repo = targets::find(&catalog.root, old)?;
        catalog.rename(&repo, new).map(|()| repo.name)
    })?;
    let after = Config::load(config.file.as_deref())?;
    report_access_by_name(config, &after, &[(&old, new)])?;
    // A section that has followed the repository is not among these.
    for section in config.space.retention_for(new.as_str()) {
        if !values::matches(&section.pattern, old.as_str()) {
            warn(format!("under its new name, 'expire' will apply {section} to it"));
        }
    }
    Ok(say(format!("renamed {old} to {new}; each clone needs 'git remote set-url'"))?)
}

fn delete(config: &Config, given: &Path) -> Result<()> {
    change(config, "repo-delete", &given.to_string_lossy(), None, |catalog, finished| {
        let name = match finished {
            Some([old, _]) if old == RepoName::of(given) && catalog.root.find(given).is_err() => old,
            _ => {
                let repo = targets::find(&catalog.root, given)?;
                catalog.delete(&repo).map(|()| repo.name)?
            }
        };
        if catalog.has_rules_for(&name) {
            warn(format!("the rules for {name} stay, and would apply to a new repository of that name"));
        }
        Ok(say(format!(
            "deleted {name}; 'git-lfs-host repo restore' brings it back, until 'gc --all' empties the trash"
        ))?)
    })
}

fn restore(config: &Config, name: &str) -> Result<()> {
    change(config, "repo-restore", name, None, |catalog, finished| {
        if finished.is_some_and(|[_, new]| new.as_str() == name) {
            return Ok(());
        }
        let trash = restorable(config)?;
        let hint = || suggestion(name, trash.iter().map(|deleted| deleted.name.as_str()));
        let newest = trash.iter().rfind(|deleted| deleted.name.as_str() == name);
        catalog.restore(newest.with_context(|| format!("there is no deleted repository {}{}", quoted(name), hint()))?)
    })?;
    report_access_to(config, &RepoName::of(Path::new(&format!("{name}.git"))))?;
    Ok(say(format!("restored {name}"))?)
}

fn restorable(config: &Config) -> Result<Vec<Deleted>> {
    Ok(Deleted::list(&Root::confined(config)?)?.into_iter().filter(|deleted| !deleted.is_purging).collect())
}

fn list(config: &Config, as_json: bool) -> Result<()> {
    let names: Vec<_> = Root::confined(config)?.list()?.into_iter().map(|repo| repo.name).collect();
    Ok(if as_json { output::json(&names) } else { names.iter().try_for_each(say) }?)
}

fn list_deleted(config: &Config, as_json: bool) -> Result<()> {
    let trash = restorable(config)?;
    if as_json {
        let record = |deleted: &Deleted| json!({"name": deleted.name, "deleted_at": deleted.deleted_at});
        return Ok(output::json(&trash.iter().map(record).collect::<Vec<_>>())?);
    }
    Ok(trash.iter().try_for_each(|deleted| say(format!("{}  deleted {:.0}", deleted.name, deleted.deleted_at)))?)
}
