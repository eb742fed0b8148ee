//! Which repositories to restore, and from which snapshot.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::repo::RepoName;
use crate::text::{quoted, suggestion};
use crate::upkeep::backup::snapshot::{Member, REMOVED, RETIRED, Snapshot, Snapshots, last_of_each};
use crate::upkeep::backup::tree::Tree;

/// What the administrator has asked for.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// `None` is the newest.
    pub snapshot: Option<String>,
    /// None means the whole host.
    pub names: Vec<String>,
    pub new_name: Option<RepoName>,
}

impl Request {
    pub fn is_whole(&self) -> bool {
        self.names.is_empty()
    }
}

/// The snapshots and the repositories that a request means.
pub struct Selection<'a> {
    pub request: &'a Request,
    pub snapshots: &'a Snapshots,
    /// The one that the host's files come from.
    pub snapshot: &'a Snapshot,
    /// It knows best which names and tokens have ended.
    pub newest: &'a Snapshot,
    /// By the name that each is to get.
    pub repositories: BTreeMap<RepoName, (&'a Snapshot, &'a Member)>,
    /// Those that the host had, and that no backup has been able to save.
    never_saved: Vec<RepoName>,
}

impl<'a> Selection<'a> {
    pub fn of(snapshots: &'a Snapshots, request: &'a Request) -> Result<Self> {
        let newest = snapshots.all.last().context("the backup has no snapshot that can be read")?;
        let snapshot = request.snapshot.as_deref().map_or(Ok(newest), |id| snapshots.with_id(id))?;
        let mut selection =
            Self { request, snapshots, snapshot, newest, repositories: BTreeMap::new(), never_saved: Vec::new() };
        if request.is_whole() {
            selection.add_host();
        }
        request.names.iter().try_for_each(|name| selection.add_named(name))?;
        Ok(selection)
    }

    /// What is wrong with the backup, in a way that the restored repositories will not show.
    pub fn faults(&self) -> Vec<String> {
        let mut faults: Vec<String> =
            self.never_saved.iter().map(|name| format!("no backup has been able to save {name}")).collect();
        if self.snapshots.is_newest_unreadable && self.request.snapshot.is_none() {
            faults.push("its newest snapshot cannot be read, so this restores an older one".to_owned());
        }
        let check_lists = |tree: Tree| [RETIRED, REMOVED].iter().try_for_each(|list| tree.check(list.as_ref()));
        if let Err(error) = self.newest.host_tree().and_then(check_lists) {
            faults.push(format!("{error:#}, so old tokens may work again; remove the HTTP secret"));
        }
        faults
    }

    /// What the administrator may have meant, and is not getting.
    pub fn alternatives(&self) -> Vec<String> {
        if self.request.snapshot.is_some() {
            return Vec::new();
        }
        let (retired, mut lines) = (self.newest.retired_names(), BTreeMap::new());
        let chosen = || self.repositories.values().map(|(_, member)| member);
        let names: BTreeSet<&RepoName> = chosen().map(|member| &member.identity.name).collect();
        let mut lineages: BTreeSet<&String> = chosen().map(|member| &member.lineage).collect();
        for (snapshot, Member { identity, .. }) in self.members().filter(|(_, member)| lineages.insert(&member.lineage))
        {
            let kind = match names.contains(&identity.name) {
                true => "an earlier",
                false if self.request.is_whole() && identity.is_current(&retired) => "a vanished",
                false => continue,
            };
            let (id, name) = (&snapshot.id, &identity.name);
            lines
                .entry(name)
                .or_insert_with(|| format!("snapshot {id} has {kind} repository {name}, which is not restored"));
        }
        lines.into_values().collect()
    }

    /// Those that may be used, newest first.
    fn members(&self) -> impl Iterator<Item = (&'a Snapshot, &'a Member)> {
        self.snapshots.members().skip_while(|(snapshot, _)| snapshot.number > self.snapshot.number)
    }

    fn add_named(&mut self, name: &str) -> Result<()> {
        let is_candidate = |(snapshot, member): &(&Snapshot, &Member)| {
            self.request.snapshot.is_none()
                || snapshot.id == self.snapshot.id
                || self.snapshot.failed.contains(&member.identity)
        };
        let found = self.members().filter(is_candidate).find(|(_, member)| member.identity.name.as_str() == name);
        let (snapshot, member) = found.with_context(|| {
            let names = self.members().filter(is_candidate).map(|(_, member)| member.identity.name.as_str());
            let place = self.request.snapshot.as_ref().map_or("the backup".to_owned(), |id| format!("snapshot {id}"));
            format!("{place} has no repository {}{}", quoted(name), suggestion(name, names))
        })?;
        let target = self.request.new_name.as_ref().unwrap_or(&member.identity.name);
        self.repositories.insert(target.clone(), (snapshot, member));
        Ok(())
    }

    /// Unless a snapshot was named, this is the last one of the whole host, with what later ones of single repositories add.
    fn add_host(&mut self) {
        let first = match self.request.snapshot {
            Some(_) => self.snapshot.number,
            None => self.snapshots.last_whole().map_or(0, |snapshot| snapshot.number),
        };
        let retired = self.snapshot.retired_names();
        let last = last_of_each(self.members(), &retired);
        let numbers = first..=self.snapshot.number;
        let snapshots = self.snapshots.all.iter().filter(|snapshot| numbers.contains(&snapshot.number));
        let identities = snapshots.flat_map(Snapshot::identities).map(|identity| identity.after_renames(&retired));
        // Any other has been deleted since.
        for identity in identities.filter(|identity| identity.is_current(&retired)) {
            match last.get(&identity) {
                Some(&found) => _ = self.repositories.insert(identity.name, found),
                None => self.never_saved.push(identity.name),
            }
        }
    }
}
