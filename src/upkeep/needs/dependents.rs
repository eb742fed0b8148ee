//! Which repositories would break if one lost its name, or were removed for good.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context, Result};
use jiff::Timestamp;

use super::member::{History, Index};
use super::survey::Survey;
use crate::config::Config;
use crate::object::Oid;
use crate::repo::links::LinkFile;
use crate::repo::{Repo, RepoName, Root, url};
use crate::text::count;
use crate::upkeep::catalog::Deleted;

/// Why one repository depends on another.
pub enum Reason {
    /// With a ref that has such a file, or an empty name for a pinned commit.
    Names(LinkFile, String),
    /// It pins a commit that no live repository has.
    Pins,
    /// The repository itself has a submodule with this relative URL.
    RelativeUrl(String),
    /// This path in it leads into the other repository's directory.
    Link(&'static str),
    Borrows(usize),
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Names(file, ref_name) => {
                let how = if *file == LinkFile::LfsConfig { "names it in .lfsconfig" } else { "has it as a submodule" };
                write!(f, "{how} (at {})", if ref_name.is_empty() { "a pinned commit" } else { ref_name })
            }
            Self::Pins => write!(f, "pins a commit that only it has"),
            Self::RelativeUrl(url) => write!(f, "would no longer find its submodule at {url}"),
            Self::Link(path) => write!(f, "links to it in {path}"),
            Self::Borrows(objects) => write!(f, "points to {} that it has", count(*objects, "object")),
        }
    }
}

/// The repositories that would break.
#[derive(Default)]
pub struct Dependents {
    /// Each with its name as messages show it.
    pub found: Vec<(String, Reason)>,
    /// Why there may be more.
    pub doubt: Option<String>,
}

/// As in "sequel names it in .lfsconfig, and game has it as a submodule".
impl fmt::Display for Dependents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clauses: Vec<String> = self.found.iter().map(|(name, reason)| format!("{name} {reason}")).collect();
        f.write_str(&clauses.join(", and "))
    }
}

impl Dependents {
    /// Of a repository that is to be deleted, or else to get the name `new`.
    pub fn of_move(config: &Config, repo: &Repo, new: Option<&RepoName>) -> Result<Self> {
        let survey = read(config, Some(repo))?;
        let own = survey.index_of(&repo.dir).context("the repository has just been moved")?;
        let mut found = survey.dependents(own, new);
        if new.is_none() {
            found.remove(&own);
        }
        Ok(survey.describe(found, &BTreeSet::from([own])))
    }

    /// Of each of these deleted repositories, if as many of them as possible are removed together.
    pub fn of_purge(config: &Config, deleted: &[Deleted]) -> Result<Vec<Self>> {
        if deleted.is_empty() {
            return Ok(Vec::new());
        }
        let survey = read(config, None)?;
        // One whose removal has begun is no member any more.
        let indices: Vec<Option<Index>> = deleted.iter().map(|deleted| survey.index_of(&deleted.repo().dir)).collect();
        let mut dependents: BTreeMap<Index, _> =
            indices.iter().flatten().map(|&own| (own, survey.dependents(own, None))).collect();
        let mut leaving: BTreeSet<Index> = dependents.keys().copied().collect();
        while let Some(&kept) = leaving.iter().find(|own| dependents[own].keys().any(|user| !leaving.contains(user))) {
            leaving.remove(&kept);
        }
        let mut describe = |own: Index| {
            let mut found = dependents.remove(&own).unwrap_or_default();
            found.retain(|user, _| *user != own && !leaving.contains(user));
            survey.describe(found, &leaving)
        };
        Ok(indices.into_iter().map(|own| own.map(&mut describe).unwrap_or_default()).collect())
    }
}

fn read(config: &Config, also: Option<&Repo>) -> Result<Survey> {
    let root = Root::confined(config)?;
    let mut survey = Survey::read(config, &root.directory()?, also, Timestamp::now())?;
    survey.read_histories(config, &root, None);
    Ok(survey)
}

/// What a URL leads to once a repository has been renamed.
#[derive(PartialEq)]
enum Target {
    NewName,
    /// By its present name.
    Member(Index),
}

impl Survey {
    fn describe(&self, found: BTreeMap<Index, Reason>, leaving: &BTreeSet<Index>) -> Dependents {
        Dependents {
            found: found.into_iter().map(|(user, reason)| (self.members[user].label(), reason)).collect(),
            doubt: self.failure_beside(|index| leaving.contains(&index)),
        }
    }

    fn history(&self, member: Index) -> &History {
        self.members[member].history.as_ref().expect("all histories have been read")
    }

    /// The first reason of each member that has any.
    fn dependents(&self, own: Index, new: Option<&RepoName>) -> BTreeMap<Index, Reason> {
        (0..self.members.len()).filter_map(|user| Some((user, self.reason(user, own, new)?))).collect()
    }

    fn reason(&self, user: Index, own: Index, new: Option<&RepoName>) -> Option<Reason> {
        // A relative URL in the repository that is renamed starts from its new name.
        let from = new.filter(|_| user == own).unwrap_or(&self.members[user].repo.name);
        let is_named_by = |url: &&str| match new {
            Some(_) => self.target(url, from, new) == Some(Target::Member(own)),
            None => self.named_by_url(user, url).contains(&own),
        };
        let tips = &self.members[user].tips;
        let naming = |file| {
            let url = self.urls(user, file).find(is_named_by)?;
            Some(Reason::Names(file, tips.urls[&(file, url.to_owned())].clone()))
        };
        // A URL alone could be another server's, so the user must also need something that is here.
        let held = self.history(own);
        if let Some(reason) = naming(LinkFile::LfsConfig)
            && self.history(user).pointers.iter().any(|&oid| held.may_hold(oid))
        {
            return Some(reason);
        }
        let holders = tips.present_pins().filter_map(|commit| self.holders.get(commit));
        let mut pins = holders.filter(|holders| holders.contains(&own)).peekable();
        if let Some(reason) = naming(LinkFile::GitModules)
            && pins.peek().is_some()
        {
            return Some(reason);
        }
        // The name may have passed to a repository without that commit, and a purge cannot be undone.
        if pins.any(|holders| holders.iter().all(|&holder| self.members[holder].is_deleted)) {
            return Some(Reason::Pins);
        }
        if user == own {
            let old = &self.members[own].repo.name;
            let breaks = |url: &&str| {
                url::is_relative(url) && self.target(url, old, None).is_some() && self.target(url, from, new).is_none()
            };
            return self.urls(own, LinkFile::GitModules).find(breaks).map(|url| Reason::RelativeUrl(url.to_owned()));
        }
        if let Some(path) = link_into(&self.members[user].repo.dir, &self.members[own].repo.dir) {
            return Some(Reason::Link(path));
        }
        if self.urls(user, LinkFile::LfsConfig).any(|url| self.target(url, from, new) == Some(Target::NewName)) {
            return None;
        }
        // What its clients get from another store, it does not need from this one.
        let lenders = self.named_in(user, LinkFile::LfsConfig);
        let is_lent = |oid: &Oid| {
            let mut stores =
                lenders.iter().filter(|&&lender| lender != own).flat_map(|&lender| &self.history(lender).stored);
            stores.any(|stored| stored.contains(oid))
        };
        let objects = self.history(user).borrowed.iter().filter(|&&oid| held.may_hold(oid) && !is_lent(&oid)).count();
        (objects > 0).then_some(Reason::Borrows(objects))
    }

    fn target(&self, url: &str, from: &RepoName, new: Option<&RepoName>) -> Option<Target> {
        url::names_in(url, from).iter().find_map(|name| match new {
            Some(new) if new.as_str() == name => Some(Target::NewName),
            _ => self.live_named(name).map(Target::Member),
        })
    }
}

/// The path in one repository that leads into the directory of another, if there is any.
fn link_into(repo: &Path, other: &Path) -> Option<&'static str> {
    const ALTERNATES: &str = "objects/info/alternates";
    let alternates = fs::read_to_string(repo.join(ALTERNATES)).unwrap_or_default();
    let borrows_commits = alternates.lines().any(|line| leads_into(&repo.join("objects").join(line), other));
    let linked = ["lfs", "lfs/objects"].into_iter().find(|path| leads_into(&repo.join(path), other));
    linked.or(borrows_commits.then_some(ALTERNATES))
}

/// This follows links one by one, because the other repository's `lfs` may in turn be a link to somewhere else.
fn leads_into(path: &Path, directory: &Path) -> bool {
    const MAX_LINKS: usize = 40;
    let follow = |path: &PathBuf| Some(path.parent()?.join(fs::read_link(path).ok()?));
    let steps = std::iter::successors(Some(path.to_owned()), follow).take(MAX_LINKS);
    let real_parent = |step: PathBuf| fs::canonicalize(step.parent()?).ok();
    steps.filter_map(real_parent).any(|parent| parent.starts_with(directory))
}
