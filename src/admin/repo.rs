//! The `repo` subcommands. `import/` has `repo import`, and `deleted.rs` those for the trash.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::catalog::{self, change};
use super::change::{report_access_changes, report_access_to};
use super::output::{self, say, warn, with_progress};
use super::{deleted, hook_files, import, targets};
use crate::config::{Config, values};
use crate::repo::links::LinkFile;
use crate::repo::{Repo, RepoName, Root, url};
use crate::upkeep::{Dependents, Interrupted};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a bare repository under the root, with the hooks that guard pushes
    Create {
        /// Its name, such as art/game
        name: String,
        /// The hash of git's objects, which must be that of the project that is pushed to it
        #[arg(long, value_name = "FORMAT", default_value = "sha1", value_parser = ["sha1", "sha256"])]
        object_format: String,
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
    Rename {
        old: PathBuf,
        new: String,
        /// Go on even if that breaks a repository that uses it
        #[arg(long)]
        force: bool,
    },
    /// Copy a repository's refs and what they lead to, but not its locks; on one file system the LFS bytes are shared
    Fork { source: PathBuf, new: String },
    /// Move a repository to a trash that no client can reach; 'gc --all' empties that after the grace period
    Delete {
        name: PathBuf,
        /// Go on even if that breaks a repository that uses it
        #[arg(long)]
        force: bool,
    },
    /// Bring back the repository that was last deleted under this name
    Restore { name: String },
    /// Destroy a deleted repository now; of several with this name, the one that was deleted first
    Purge {
        name: String,
        /// Go on even if another repository still needs it
        #[arg(long)]
        force: bool,
    },
    /// Copy every ref and every LFS object from another server; it can be run again
    Import(import::Args),
}

pub fn run(command: Command, config: &Config, named_file: Option<&Path>) -> Result<()> {
    let add_hooks = |repo: &Repo| hook_files::install_in_new(repo, named_file);
    match command {
        Command::List { deleted: false, json } => list(config, json),
        Command::List { deleted: true, json } => deleted::list(config, json),
        Command::Import(args) => import::run(&args, config, &add_hooks),
        Command::Create { name, object_format } => create(config, &RepoName::parse(&name)?, &object_format, &add_hooks),
        Command::Rename { old, new, force } => rename(config, &old, &RepoName::parse(&new)?, force),
        Command::Fork { source, new } => fork(config, &source, &RepoName::parse(&new)?, &add_hooks),
        Command::Delete { name, force } => delete(config, &name, force),
        Command::Restore { name } => deleted::restore(config, values::pattern(&name)),
        Command::Purge { name, force } => deleted::purge(config, values::pattern(&name), force),
    }
}

fn create(config: &Config, name: &RepoName, format: &str, add_hooks: &dyn Fn(&Repo) -> Result<()>) -> Result<()> {
    let repo = change(config, "repo-create", name.as_str(), None, |catalog, _| {
        let repo = catalog.create(name, &[&format!("--object-format={format}")], add_hooks)?;
        if catalog.has_rules_for(name) && catalog.root.retired_names()?.generation(name.as_str()) > 0 {
            warn(format!("rules name {name} already, perhaps for the earlier repository of that name"));
        }
        Ok(repo)
    })?;
    catalog::report_limits(None, config, name);
    catalog::public_access(config, name).iter().try_for_each(say)?;
    let branch = repo.git().ask(&["symbolic-ref", "--short", "HEAD"])?.unwrap_or_default();
    say(format!("created {} in {}, with the default branch {branch}", repo.name, repo.dir.display()))
}

fn fork(config: &Config, source: &Path, new: &RepoName, add_hooks: &dyn Fn(&Repo) -> Result<()>) -> Result<()> {
    let root = Root::confined(config)?;
    let source = targets::find(&root, source)?;
    let name = source.name.clone();
    let fork = change(config, "repo-fork", name.as_str(), Some(new), |catalog, _| {
        with_progress(new.as_str(), |progress| catalog.fork(source, new, add_hooks, progress))
    })?;
    report_access_to(config, new)?;
    catalog::report_limits(Some((config, &name)), config, new);
    import::warn_of_lfsconfig(&fork);
    for url in fork.git().urls_at(LinkFile::GitModules, &["HEAD"])? {
        if url::is_relative(&url) && root.find_by_url(&url, &name).is_some() && root.find_by_url(&url, new).is_none() {
            warn(format!("from {new}, the submodule at {url} is not found; fork that too, or change .gitmodules"));
        }
    }
    say(format!("forked {name} to {new}"))
}

fn rename(config: &Config, old: &Path, new: &RepoName, force: bool) -> Result<()> {
    let old = change(config, "repo-rename", &old.to_string_lossy(), Some(new), |catalog, interrupted| {
        if let Some(Interrupted::Renamed { old: from, new: to }) = interrupted
            && to == *new
            && targets::meant(&catalog.root, old, &from)
        {
            return Ok(from);
        }
        let repo = targets::find_to_move(&catalog.root, old)?;
        catalog.check_rename(&repo, new)?;
        check_dependents(config, &repo, Some(new), force)?;
        catalog.rename(&repo, new)?;
        catalog::report_limits(Some((config, &repo.name)), &Config::load(config.file.as_deref())?, new);
        Ok(repo.name)
    })?;
    report_access_changes(config, &Config::load(config.file.as_deref())?, &[(&old, new)])?;
    say(format!("renamed {old} to {new}; each clone needs 'git remote set-url'"))
}

fn delete(config: &Config, given: &Path, force: bool) -> Result<()> {
    change(config, "repo-delete", &given.to_string_lossy(), None, |catalog, interrupted| {
        let name = match interrupted {
            Some(Interrupted::Deleted(name)) if targets::meant(&catalog.root, given, &name) => name,
            _ => {
                let repo = targets::find_to_move(&catalog.root, given)?;
                catalog.movable_path(&repo)?;
                check_dependents(config, &repo, None, force)?;
                catalog.delete(&repo).map(|()| repo.name)?
            }
        };
        if catalog.has_rules_for(&name) {
            warn(format!("the rules for {name} stay, and would apply to a new repository of that name"));
        }
        say(format!("deleted {name}; 'git-lfs-host repo restore' brings it back, until 'gc --all' empties the trash"))
    })
}

/// Refuses to break other repositories, or with `force` says which it breaks. `new` is `None` for a delete.
fn check_dependents(config: &Config, repo: &Repo, new: Option<&RepoName>, force: bool) -> Result<()> {
    let (dependents, name) = (Dependents::of_move(config, repo, new)?, &repo.name);
    // A move can be undone, so a repository that cannot be read is only worth a warning.
    dependents.doubt.iter().for_each(warn);
    if !dependents.found.is_empty() {
        ensure!(force, "that would break clones that need {name}: {dependents}; use --force to go on");
        warn(format!("this breaks clones that need {name}: {dependents}"));
    }
    Ok(())
}

fn list(config: &Config, as_json: bool) -> Result<()> {
    let names: Vec<_> = Root::confined(config)?.list()?.into_iter().map(|repo| repo.name).collect();
    if as_json { output::json(&names) } else { names.iter().try_for_each(say) }
}
