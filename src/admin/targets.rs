//! The repositories that a command works on, and its report on each as text or JSON.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::output::{self, say, warn};
use crate::access::Caller;
use crate::config::{Config, values};
use crate::repo::{Repo, RepoName, Root};
use crate::text::suggestion;
use crate::upkeep::Repository;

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

pub struct Report {
    pub lines: Vec<String>,
    /// An object.
    pub json: Value,
    pub is_ok: bool,
}

impl Targets {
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

    /// Like `each`, but first prints the reports on repositories that are no longer there to be worked on.
    pub fn each_after(
        &self,
        earlier: Vec<(RepoName, Result<Report>)>,
        config: Config,
        mut work: impl FnMut(&Repository<'_>) -> Result<Report>,
    ) -> Result<()> {
        ensure!(self.all || !self.repos.is_empty(), "name a repository, or give --all");
        let caller = Caller::from_environment(&config)?;
        let (mut reports, mut faults) = (Vec::new(), Vec::new());
        let work_on =
            |repo: Repo| (repo.name.clone(), work(&Repository::new(&config, &caller.root, repo, caller.name())));
        for (name, outcome) in earlier.into_iter().chain(self.repos(&config)?.into_iter().map(work_on)) {
            let mut report = outcome.unwrap_or_else(|error| {
                warn(format!("{name}: {error:#}"));
                Report { lines: Vec::new(), json: json!({"error": format!("{error:#}")}), is_ok: false }
            });
            faults.extend((!report.is_ok).then(|| name.to_string()));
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

/// The repository that the administrator means by a name or a path.
pub fn find(root: &Root, given: &Path) -> Result<Repo> {
    let found = root.find(given).ok().or_else(|| at_path(root, given));
    found.with_context(|| format!("there is no repository {}{}", given.display(), similar_repo(root, given)))
}

/// What to append to an error about a repository that does not exist.
pub fn similar_repo(root: &Root, given: &Path) -> String {
    let repos = root.list().unwrap_or_default();
    suggestion(values::pattern(&given.to_string_lossy()), repos.iter().map(|repo| repo.name.as_str()))
}

/// The repository at a path from the current directory, under the root's name for it if it has one.
pub fn at_path(root: &Root, path: &Path) -> Option<Repo> {
    let path = std::path::absolute(path).ok()?;
    root.at(&path).or_else(|| Root::Anywhere.at(&path))
}
