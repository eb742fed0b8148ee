//! The other repositories on the host, as far as gc must know them.
//!
//! A fork whose `.lfsconfig` still names the original uploads its objects there, while its commits stay in the fork.
//! Nothing on the server says which store a client was pointed at. So an object that any repository refers to and
//! does not hold itself counts as *borrowed*, and every store keeps it.
//!
//! One run of gc reads each neighbor at most once, however many repositories it collects. That is safe because ages
//! count from the start of the run: a push that comes later uploads or claims its objects, which makes them too new.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use jiff::Timestamp;

use super::repository::Repository;
use crate::config::Config;
use crate::object::{Object, Oid};
use crate::repo::pointer::{self, UnknownKeys};
use crate::repo::{Repo, Root};
use crate::store::{self, Area, Entry, Store};
use crate::sys;

pub struct Neighbors {
    pub run_started: Timestamp,
    /// The directories that have been searched for repositories.
    searched: HashSet<PathBuf>,
    unread: Vec<Repo>,
    /// By the real path of `lfs/objects`, which a link can make the same for several.
    by_objects_dir: HashMap<PathBuf, Vec<Repo>>,
    borrowed: HashSet<Oid>,
    unreadable: Vec<(Repo, anyhow::Error)>,
}

impl Neighbors {
    pub fn new() -> Self {
        Self {
            run_started: Timestamp::now(),
            searched: HashSet::new(),
            unread: Vec::new(),
            by_objects_dir: HashMap::new(),
            borrowed: HashSet::new(),
            unreadable: Vec::new(),
        }
    }

    /// Finds and reads those neighbors of a repository that this run has not read yet.
    pub fn read_around(&mut self, repository: &Repository<'_>) -> Result<()> {
        let Repository { config, root, repo, .. } = repository;
        let top = neighborhood(config, repo);
        if !self.searched.contains(&top) {
            for found in Root::Within(top.clone()).list()? {
                if let Some(objects_dir) = objects_dir(&found) {
                    self.by_objects_dir.entry(objects_dir).or_default().push(found.clone());
                }
                self.unread.push(found);
            }
            self.searched.insert(top);
        }
        let others: Vec<Repo> = self.unread.extract_if(.., |other| other.dir != repo.dir).collect();
        for other in others {
            match self.borrowed_by(config, root, &other) {
                Ok(oids) => self.borrowed.extend(oids),
                Err(error) => self.unreadable.push((other, error)),
            }
        }
        Ok(())
    }

    pub fn is_borrowed(&self, oid: Oid) -> bool {
        self.borrowed.contains(&oid)
    }

    /// Why it is not known what the neighbors of `repo` need from its store, if there is any such reason.
    pub fn doubt(&self, repo: &Repo) -> Option<String> {
        if let Some(other) = self.sharing_objects_with(repo) {
            return Some(format!("{} has the same lfs/objects, and a push there does not stop this gc", other.name));
        }
        let (other, error) = self.unreadable.iter().find(|(other, _)| other.dir != repo.dir)?;
        Some(format!("{} may refer to objects here, and cannot be read ({error:#})", other.name))
    }

    fn sharing_objects_with(&self, repo: &Repo) -> Option<&Repo> {
        self.by_objects_dir.get(&objects_dir(repo)?)?.iter().find(|other| other.dir != repo.dir)
    }

    fn borrowed_by(&self, config: &Config, root: &Root, repo: &Repo) -> Result<Vec<Oid>> {
        let pointers = pointer::all(&repo.git(), UnknownKeys::Allowed)?;
        // A store that is shared with another repository, or that cannot be read, counts as holding nothing.
        let mut held = HashSet::new();
        if !pointers.is_empty() && self.sharing_objects_with(repo).is_none() {
            let contents = store::open(config, root, repo).and_then(|store| stored_and_expired(&store));
            let (stored, mut expired) = contents.unwrap_or_default();
            // An object that a repository has let expire is not borrowed either, unless a tip needs it again.
            if !expired.is_empty() {
                let current = repo.git().current_objects()?;
                expired.retain(|object| !current.contains_key(object));
            }
            held.extend(stored.into_iter().chain(expired));
        }
        Ok(pointers.into_values().filter(|object| !held.contains(object)).map(|object| object.oid).collect())
    }
}

fn stored_and_expired(store: &Store) -> store::Result<(Vec<Object>, Vec<Object>)> {
    let expired = store.expiries().all()?.into_values().map(|record| Object { oid: record.oid, size: record.size });
    Ok((store.entries(Area::Objects)?.iter().map(Entry::object).collect(), expired.collect()))
}

/// `host.root`. Without one, the home directory if the repository lies there, or else the directory that holds it.
fn neighborhood(config: &Config, repo: &Repo) -> PathBuf {
    let contains_repo = |top: &PathBuf| fs::canonicalize(top).is_ok_and(|top| repo.dir.starts_with(top));
    let top = if repo.dir.ends_with(".git") { repo.dir.parent().unwrap_or(&repo.dir) } else { &repo.dir };
    let parent = || top.parent().map_or_else(|| top.to_owned(), Path::to_owned);
    config.root.clone().or_else(|| sys::home().filter(contains_repo)).unwrap_or_else(parent)
}

fn objects_dir(repo: &Repo) -> Option<PathBuf> {
    fs::canonicalize(repo.dir.join("lfs/objects")).ok()
}
