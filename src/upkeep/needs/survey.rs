//! All repositories under one directory, and which of them use which.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use jiff::Timestamp;

use super::member::{Index, Member, Use, add_use};
use crate::config::{Config, RetiredNames};
use crate::object::Oid;
use crate::repo::id::{CommitId, GitId};
use crate::repo::links::LinkFile;
use crate::repo::{Repo, Root, url};
use crate::upkeep::catalog::Deleted;

/// The tips of all repositories, and the links between them.
pub struct Survey {
    root: Root,
    has_root: bool,
    pub members: Vec<Member>,
    by_dir: HashMap<PathBuf, Index>,
    deleted_by_name: HashMap<String, Vec<Index>>,
    retired_names: RetiredNames,
    /// By the real path of `lfs/objects`.
    by_objects_dir: HashMap<PathBuf, Vec<Index>>,
    /// For each member, those whose `.lfsconfig` names it, which may include itself.
    pub named_by: Vec<BTreeSet<Index>>,
    /// The members that have each pinned commit.
    pub holders: HashMap<CommitId, Vec<Index>>,
    /// Who borrows each object, of the members whose history has been read.
    pub borrowers: HashMap<Oid, Vec<Index>>,
}

impl Survey {
    /// Reads the tips of all repositories under `top`, and of `also` if that lies elsewhere.
    pub fn read(config: &Config, top: &Path, also: Option<&Repo>, now: Timestamp) -> Result<Self> {
        let root = Root::Within(top.to_owned());
        let (mut live, deleted) = list(&root)?;
        live.extend(also.filter(|also| live.iter().all(|repo| repo.dir != also.dir)).cloned());
        let members: Vec<Member> =
            live.into_iter().map(Member::live).chain(deleted.iter().map(Member::deleted)).collect();
        let mut survey = Self {
            retired_names: root.retired_names()?,
            root,
            has_root: config.root.is_some(),
            by_dir: members.iter().map(|member| member.repo.dir.clone()).zip(0..).collect(),
            deleted_by_name: HashMap::new(),
            by_objects_dir: HashMap::new(),
            named_by: vec![BTreeSet::new(); members.len()],
            holders: HashMap::new(),
            borrowers: HashMap::new(),
            members,
        };
        let since = config.space.earliest_time_of_interest(now);
        for (index, member) in survey.members.iter_mut().enumerate() {
            member.attempt(|member| member.read_tips(config, index, since));
            if member.is_deleted {
                survey.deleted_by_name.entry(member.repo.name.to_string()).or_default().push(index);
            }
            if let Some(directory) = member.real_path("lfs/objects") {
                survey.by_objects_dir.entry(directory).or_default().push(index);
            }
        }
        survey.pin_submodules();
        for user in 0..survey.members.len() {
            for named in survey.named_in(user, LinkFile::LfsConfig) {
                survey.named_by[named].insert(user);
            }
        }
        Ok(survey)
    }

    /// Makes each pinned commit a tip wherever it is. Each round goes one level of submodules deeper.
    fn pin_submodules(&mut self) {
        let gitlinks = self.members.iter().flat_map(|member| &member.tips.gitlinks);
        let mut pending: Vec<(CommitId, Use)> = gitlinks.map(|(commit, usage)| (*commit, *usage)).collect();
        if pending.is_empty() {
            return;
        }
        for (index, member) in self.members.iter_mut().enumerate() {
            let mut add = |commit| self.holders.entry(commit).or_default().push(index);
            member.attempt(|member| member.git().all_commits(&mut add));
        }
        let mut pinned = HashMap::new();
        while !pending.is_empty() {
            let mut by_holder: HashMap<Index, HashMap<GitId, Use>> = HashMap::new();
            for (commit, usage) in pending.drain(..) {
                if add_use(&mut pinned, commit, usage) {
                    for &holder in self.holders.get(&commit).into_iter().flatten() {
                        by_holder.entry(holder).or_default().insert(commit.into(), usage);
                    }
                }
            }
            for (holder, commits) in by_holder {
                pending.extend(self.members[holder].attempt(|member| member.pin(&commits)).unwrap_or_default());
            }
        }
        self.holders.retain(|commit, _| pinned.contains_key(commit));
    }

    /// Reads each history that has not been read yet. `root` is the one that names the keys in S3.
    pub fn read_histories(&mut self, config: &Config, root: &Root, except: Option<Index>) {
        for (index, member) in self.members.iter_mut().enumerate() {
            if member.history.is_none() && Some(index) != except {
                for &oid in &member.read_history(config, root).borrowed {
                    self.borrowers.entry(oid).or_default().push(index);
                }
            }
        }
    }

    pub fn index_of(&self, directory: &Path) -> Option<Index> {
        self.by_dir.get(directory).copied()
    }

    /// The other members whose `lfs/objects` is the same directory.
    pub fn sharing_objects_with(&self, own: Index) -> impl Iterator<Item = Index> {
        let group =
            self.members[own].real_path("lfs/objects").and_then(|directory| self.by_objects_dir.get(&directory));
        group.into_iter().flatten().copied().filter(move |&other| other != own)
    }

    /// The members whose clients use a member's store, with repeats. Whoever names one of several repositories that share
    /// a store uses that store.
    pub fn users_of(&self, own: Index) -> impl Iterator<Item = Index> {
        let sharing = move || self.sharing_objects_with(own).chain([own]);
        sharing().chain(sharing().flat_map(|named| self.named_by[named].iter().copied()))
    }

    pub fn urls(&self, user: Index, file: LinkFile) -> impl Iterator<Item = &str> {
        let urls = self.members[user].tips.urls.keys();
        urls.filter(move |(found_in, _)| *found_in == file).map(|(_, url)| url.as_str())
    }

    /// The members that a member's `.lfsconfig` or `.gitmodules` names.
    pub fn named_in(&self, user: Index, file: LinkFile) -> BTreeSet<Index> {
        self.urls(user, file).flat_map(|url| self.named_by_url(user, url)).collect()
    }

    pub fn named_by_url(&self, user: Index, url: &str) -> Vec<Index> {
        let names = url::names_in(url, &self.members[user].repo.name);
        // Without host.root, a shell such as gitolite's may start the paths of clients in some directory further down.
        let further_down = || {
            let ends_with = |member: &Member, path| Path::new(member.repo.name.as_str()).ends_with(path);
            let path = names.first().filter(|_| !self.has_root)?;
            Some((0..self.members.len()).filter(|&index| ends_with(&self.members[index], path)).collect())
        };
        names.iter().find_map(|name| self.named(name)).or_else(further_down).unwrap_or_default()
    }

    pub fn live_named(&self, name: &str) -> Option<Index> {
        self.index_of(&self.root.find(name.as_ref()).ok()?.dir)
    }

    /// The repository that has this name, or else those that had it. A URL with an old name is broken, but its objects
    /// must be there when someone mends it.
    fn named(&self, name: &str) -> Option<Vec<Index>> {
        let (mut name, mut tried) = (name, BTreeSet::new());
        let mut found = Vec::new();
        while tried.insert(name) {
            if let Some(live) = self.live_named(name) {
                found.push(live);
                break;
            }
            found.extend(self.deleted_by_name.get(name).into_iter().flatten());
            name = self.retired_names.new_name(name).unwrap_or(name);
        }
        (!found.is_empty()).then_some(found)
    }

    /// Why the needs of some other member are not known, if there is such a member.
    pub fn failure_beside(&self, is_ignored: impl Fn(Index) -> bool) -> Option<String> {
        let mut others = self.members.iter().enumerate().filter(|(index, _)| !is_ignored(*index));
        let (member, error) = others.find_map(|(_, member)| Some((member, member.failure.as_ref()?)))?;
        if !member.repo.dir.exists() {
            return Some(format!("{} has just been moved, so only a second run can see what it needs", member.label()));
        }
        Some(format!("{} may refer to objects here, and cannot be read ({error:#})", member.label()))
    }
}

/// The live repositories and those that can be restored. One that is moved during a listing can escape it, so this
/// lists until the result stays the same.
fn list(root: &Root) -> Result<(Vec<Repo>, Vec<Deleted>)> {
    const MAX_LISTINGS: usize = 20;
    let mut previous = None;
    for _ in 0..MAX_LISTINGS {
        let (live, deleted) = (root.list()?, Deleted::restorable(root)?);
        let places = live.iter().map(|repo| repo.dir.clone()).chain(deleted.iter().map(|deleted| deleted.repo().dir));
        let places = Some(places.collect::<Vec<_>>());
        if places == previous {
            return Ok((live, deleted));
        }
        previous = places;
    }
    bail!("repositories keep being created, moved or deleted; try again later")
}
