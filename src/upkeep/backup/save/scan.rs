//! Finding the repositories to save. Whatever may hide one is a fault, because a snapshot must not lack it silently.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};

use crate::access::Caller;
use crate::config::Config;
use crate::repo::{Repo, RepoName, Root, holds_repo};
use crate::upkeep::backup::directory::is_empty;
use crate::upkeep::backup::snapshot::{Identity, Member};
use crate::upkeep::catalog::{Catalog, existing_ancestor};

/// One repository to save.
pub struct Found {
    pub repo: Repo,
    pub identity: Identity,
    /// Where its git directory is to be restored, from the root.
    pub path: PathBuf,
}

/// All repositories to save, and what may hide others.
#[derive(Default)]
pub struct Scan {
    pub repositories: Vec<Found>,
    /// The links that give a directory under the root a second name, from the root.
    pub aliases: Vec<PathBuf>,
    pub faults: Vec<String>,
    pub notes: Vec<String>,
}

/// Fails if the root looks like a disk that is not mounted. This writes nothing there.
pub fn check_root(config: &Config) -> Result<()> {
    let root = Caller::root_for_admin(config)?;
    let listing = root.walk().map_err(|error| anyhow!("{error:#}; is its disk mounted?"))?;
    let has_any = !listing.repos.is_empty() || listing.links.iter().any(|link| holds_repo(link));
    ensure!(has_any, "{} has no repositories; is its disk mounted?", root.directory()?.display());
    Ok(())
}

impl Scan {
    /// `named` are the repositories that were asked for. None means all.
    pub fn of(catalog: &Catalog<'_>, named: &[Repo]) -> Result<Self> {
        let (top, mut scan) = (&catalog.top, Self::default());
        let repos = if named.is_empty() { scan.walk(catalog)? } else { named.to_vec() };
        let retired = catalog.root.retired_names()?;
        for repo in repos {
            let name = repo.name.clone();
            ensure!(Path::new(name.as_str()).is_relative(), "{name} is not under the root, {}", top.display());
            let path = repo.dir.strip_prefix(top).ok().filter(|path| RepoName::of(path) == name);
            let path = path.map_or_else(|| format!("{name}.git").into(), Path::to_owned);
            let identity = Identity { generation: retired.generation(name.as_str()), name };
            match scan.repositories.iter().find(|other| other.identity == identity) {
                Some(other) if other.repo.dir == repo.dir => {}
                Some(_) => scan.faults.push(format!(
                    "{} was not saved, because another repository has the name {}; rename one",
                    repo.dir.display(),
                    identity.name
                )),
                None => scan.repositories.push(Found { repo, identity, path }),
            }
        }
        Ok(scan)
    }

    fn walk(&mut self, catalog: &Catalog<'_>) -> Result<Vec<Repo>> {
        let root = Caller::root_for_admin(catalog.config)?;
        let (base, listing) = (root.directory()?, root.walk()?);
        let unreadable = listing.unreadable.iter().filter(|path| !path.ends_with("lost+found"));
        self.faults.extend(unreadable.map(|path| format!("cannot look for repositories in {}", path.display())));
        let mut repos = listing.repos;
        for link in listing.links {
            let Some(target) = fs::canonicalize(&link).ok().filter(|target| target.is_dir()) else { continue };
            let path = link.strip_prefix(&base)?;
            let named = |path: &Path, repo: Repo| Repo { name: RepoName::of(path), ..repo };
            let is_gitolite = matches!(root, Root::Gitolite(_));
            if target.starts_with(&catalog.top) {
                self.aliases.push(path.to_owned());
            } else if holds_repo(&link) && (is_gitolite || catalog.config.root.is_none()) {
                repos.extend(Root::Anywhere.at(&link).map(|repo| named(path, repo)));
            } else if is_gitolite {
                let found = Root::Within(target).list()?;
                repos.extend(found.into_iter().map(|repo| named(&path.join(repo.name.as_str()), repo)));
            } else {
                self.notes.push(format!("{} leads out of the root, and was not followed", link.display()));
            }
        }
        Ok(repos)
    }
}

/// Why a repository of the last snapshot is not there now.
pub enum Absence {
    /// By `repo delete` or `repo rename`.
    Retired,
    /// By hand, as is usual under gitolite, or by accident.
    Removed,
    /// What is left in its place is a fault, which this describes.
    OutOfReach(String),
}

pub fn explain_absence(catalog: &Catalog<'_>, member: &Member) -> Result<Absence> {
    let name = &member.identity.name;
    let path = catalog.top.join(&member.path.0);
    if !member.identity.is_current(&catalog.root.retired_names()?) {
        return Ok(Absence::Retired);
    }
    let nearest = existing_ancestor(&path);
    let dangling_link = path.ancestors().find(|path| path.is_symlink() && !path.exists());
    Ok(match dangling_link.or(is_empty(nearest).then_some(nearest)) {
        Some(left) => Absence::OutOfReach(format!(
            "{name} is no longer there; is its disk mounted? If it is gone for good, remove {}",
            left.display()
        )),
        None if nearest == path && !holds_repo(&path) => Absence::OutOfReach(format!(
            "{name} is no longer a repository to git; check HEAD, objects and refs in {}",
            path.display()
        )),
        None => Absence::Removed,
    })
}
