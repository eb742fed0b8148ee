//! The repositories that a command works on, and its report on each as text or JSON.

use std::fs;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::output::{self, say, warn};
use crate::access::Caller;
use crate::config::{Config, values};
use crate::repo::{Repo, RepoName, Root};
use crate::text::{shell_word, suggestion};
use crate::upkeep::Repository;

/// The arguments that select repositories.
#[derive(clap::Args)]
pub struct Targets {
    /// Repositories, by name or path
    #[arg(value_name = "REPO", conflicts_with = "all")]
    pub repos: Vec<PathBuf>,
    /// All repositories under host.root, else under the home directory
    #[arg(long)]
    pub all: bool,
    /// Print JSON: an array with one object for each repository
    #[arg(long)]
    pub json: bool,
}

/// What a command says about one repository.
pub struct Report {
    pub lines: Vec<String>,
    /// An object.
    pub json: Value,
    pub is_ok: bool,
}

impl Targets {
    pub fn all() -> Self {
        Self { repos: Vec::new(), all: true, json: false }
    }

    pub fn repos(&self, config: &Config) -> Result<Vec<Repo>> {
        let root = Caller::root_for_admin(config)?;
        if self.all {
            return root.list();
        }
        self.repos.iter().map(|given| find(&root, given)).collect()
    }

    /// Works on each in turn. A fault in one does not keep the rest from their turn.
    pub fn each(&self, config: Config, work: impl FnMut(&Repository<'_>) -> Result<Report>) -> Result<()> {
        self.each_after(Vec::new(), config, work)
    }

    /// Like `each`, but first prints the reports on what is no live repository.
    pub fn each_after(
        &self,
        earlier: Vec<(String, Result<Report>)>,
        config: Config,
        mut work: impl FnMut(&Repository<'_>) -> Result<Report>,
    ) -> Result<()> {
        ensure!(self.all || !self.repos.is_empty(), "name a repository, or give --all");
        let caller = Caller::from_environment(&config)?;
        let (mut reports, mut faults) = (Vec::new(), Vec::new());
        let work_on =
            |repo: Repo| (repo.name.to_string(), work(&Repository::new(&config, &caller.root, repo, caller.name())));
        for (name, outcome) in earlier.into_iter().chain(self.repos(&config)?.into_iter().map(work_on)) {
            let mut report = outcome.unwrap_or_else(|error| {
                warn(format!("{name}: {error:#}"));
                Report { lines: Vec::new(), json: json!({"error": format!("{error:#}")}), is_ok: false }
            });
            faults.extend((!report.is_ok).then(|| name.clone()));
            if self.json {
                report.json["repository"] = json!(name);
                reports.push(report.json);
            } else {
                report.lines.iter().try_for_each(|line| say(format!("{name}: {line}")))?;
            }
        }
        if self.json {
            output::json(&reports)?;
        }
        ensure!(faults.is_empty(), "not all is well in {}", faults.join(", "));
        Ok(())
    }
}

/// Whether the administrator has written a path from the current directory, as a shell would take it.
fn is_from_here(given: &Path) -> bool {
    matches!(given.components().next(), Some(Component::CurDir | Component::ParentDir))
}

/// A shell's completion and `*.git` give these endings, so a directory that is here may be meant.
fn looks_like_directory(given: &Path) -> bool {
    [".git", "/"].iter().any(|ending| given.to_string_lossy().ends_with(ending))
}

/// The repository that the administrator means by a name or a path.
pub fn find(root: &Root, given: &Path) -> Result<Repo> {
    let here = at_path(root, given);
    let is_path = is_from_here(given) || given.is_absolute() && (here.is_some() || given.exists());
    let named = if is_path { None } else { root.find(given).ok() };
    let text = given.to_string_lossy();
    if let (Some(named), Some(here)) = (&named, &here)
        && named.dir != here.dir
        && looks_like_directory(given)
    {
        let (name, path) = (shell_word(named.name.as_str()), shell_word(&format!("./{text}")));
        bail!("{text} is ambiguous; write {name} for {}, or {path} for {}", named.dir.display(), here.dir.display());
    }
    let mut repo =
        named.or(here).with_context(|| format!("there is no repository {text}{}", similar_repo(root, given)))?;
    // A copy outside the root must not pass for the repository of that name, or get its retention.
    if root.at(&repo.dir).is_none() && root.named(&repo.name).is_some_and(|other| other.dir != repo.dir) {
        repo.name = RepoName::of(&repo.dir);
    }
    Ok(repo)
}

/// Like `find`, but stricter. A name never falls back on the current directory, or a repeated command would move a second
/// repository. And a link is refused, because moving its target is not what was asked for.
pub fn find_to_move(root: &Root, given: &Path) -> Result<Repo> {
    let repo = find(root, given)?;
    let is_name = !is_from_here(given) && given.is_relative() && !looks_like_directory(given);
    let shown = given.display();
    ensure!(
        !is_name || root.find(given).is_ok(),
        "there is no repository {shown}; for the one in this directory, write ./{shown}"
    );
    let is_itself = given.file_name().is_none() || places(root, given).contains(&RepoName::of(&repo.dir));
    ensure!(is_itself, "{} is only a link to {}; give that name, or remove the link", given.display(), repo.name);
    Ok(repo)
}

/// Whether `given` stands for a name that no repository has any more.
pub fn meant(root: &Root, given: &Path, name: &RepoName) -> bool {
    let Ok(Ok(top)) = root.directory().map(fs::canonicalize) else { return false };
    find_to_move(root, given).is_err() && places(root, given).contains(&RepoName::of(&top.join(format!("{name}.git"))))
}

/// The full paths, without `.git`, that `given` may stand for, unless its last part is a link.
fn places(root: &Root, given: &Path) -> Vec<RepoName> {
    let by_name = if is_from_here(given) { Vec::new() } else { root.candidates(given) };
    let place = |path: PathBuf| Some(RepoName::of(&fs::canonicalize(path.parent()?).ok()?.join(path.file_name()?)));
    by_name.into_iter().chain(std::path::absolute(given)).filter_map(place).collect()
}

/// What to append to an error about a repository that does not exist.
pub fn similar_repo(root: &Root, given: &Path) -> String {
    let repos = root.list().unwrap_or_default();
    suggestion(values::pattern(&given.to_string_lossy()), repos.iter().map(|repo| repo.name.as_str()))
}

/// The repository at a path from the current directory, under the root's name for it if it has one.
pub fn at_path(root: &Root, path: &Path) -> Option<Repo> {
    let mut path = std::path::absolute(path).ok()?;
    // gitolite's names go by the path as it is written, and have no `..`.
    if let Some(up) = path.ancestors().find(|ancestor| ancestor.ends_with("..")) {
        path = fs::canonicalize(up).ok()?.join(path.strip_prefix(up).ok()?);
    }
    root.at(&path).or_else(|| Root::Anywhere.at(&path))
}
