//! The snapshot that is being built.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Result;
use jiff::Timestamp;

use super::host;
use super::repository::{Job, Outcome};
use super::scan::{self, Absence, Found, Scan};
use crate::config::Config;
use crate::object::Oid;
use crate::repo::Root;
use crate::repo::packs::is_whole_pack;
use crate::text::random_hex;
use crate::upkeep::backup::directory::{Backup, lift_write_error};
use crate::upkeep::backup::packs::Packs;
use crate::upkeep::backup::saved::Saved;
use crate::upkeep::backup::snapshot::{HOST, Identity, Member, REPOSITORIES, Snapshot, Snapshots, last_of_each};
use crate::upkeep::backup::tree::{Attributes, Builder, SavedPath};
use crate::upkeep::catalog::{Catalog, remove};
use crate::upkeep::repository::{Repository, WithProgress};

/// A snapshot in `tmp/`, which nobody sees until it is published.
pub struct Draft<'a> {
    backup: &'a Backup,
    earlier: &'a Snapshots,
    /// Each repository in the last snapshot that has it.
    previous: BTreeMap<Identity, (&'a Snapshot, &'a Member)>,
    dir: PathBuf,
    time: Timestamp,
    /// With each repository's path from the root.
    pub outcomes: BTreeMap<Identity, (PathBuf, Result<Outcome>)>,
    /// Of the repositories that earlier snapshots have too.
    lineages: BTreeMap<Identity, String>,
    /// The repositories of earlier snapshots that seem to be out of reach.
    unreachable: Vec<Identity>,
    /// Those that belong to no one repository.
    pub faults: Vec<String>,
    pub warnings: Vec<String>,
}

/// The host's part of a snapshot.
pub struct HostPart {
    root: PathBuf,
    index: Oid,
}

impl<'a> Draft<'a> {
    pub fn new(backup: &'a Backup, earlier: &'a Snapshots) -> Result<Self> {
        Ok(Self {
            backup,
            earlier,
            previous: BTreeMap::new(),
            dir: backup.temporary("snapshot")?,
            time: Timestamp::now(),
            outcomes: BTreeMap::new(),
            lineages: BTreeMap::new(),
            unreachable: Vec::new(),
            faults: Vec::new(),
            warnings: Vec::new(),
        })
    }

    /// Saves those of the repositories that have not had their turn yet.
    pub fn add_repositories(
        &mut self,
        scan: &Scan,
        config: &Config,
        actor: &str,
        with_progress: WithProgress<'_>,
    ) -> Result<()> {
        let root = Root::of(config);
        self.previous = last_of_each(self.earlier.members(), &root.retired_names()?);
        for found in &scan.repositories {
            if self.outcomes.contains_key(&found.identity) {
                continue;
            }
            let repository = Repository::new(config, &root, found.repo.clone(), actor);
            let outcome = lift_write_error(self.save(found, &repository, with_progress))?;
            if outcome.is_err() {
                remove(&self.tree_directory(&found.path))?;
            }
            self.outcomes.insert(found.identity.clone(), (found.path.clone(), outcome));
        }
        Ok(())
    }

    fn tree_directory(&self, path: &Path) -> PathBuf {
        self.dir.join(REPOSITORIES).join(path)
    }

    fn save(&mut self, found: &Found, repository: &Repository<'_>, with_progress: WithProgress<'_>) -> Result<Outcome> {
        let (backup, name) = (self.backup, &found.identity.name);
        // `repo delete` and `repo restore` have given the same directory another identity.
        let is_same_directory = |(snapshot, member): &(&Snapshot, &Member)| {
            Saved::open(snapshot, member).is_ok_and(|saved| saved.details.created.is_some() && saved.is_of(&found.repo))
        };
        let namesake =
            || self.earlier.members().find(|(_, member)| member.identity.name == *name).filter(is_same_directory);
        let last = self.previous.get(&found.identity).copied().or_else(namesake);
        // If the last snapshot is corrupt, this one is made without its help.
        let previous = last.and_then(|(snapshot, member)| Saved::open(snapshot, member).ok());
        let has_pack = |pack: &SavedPath| is_whole_pack(&backup.dir.join(&pack.0));
        let packs_are_intact = last.is_some_and(|(snapshot, _)| snapshot.packs.iter().all(has_pack));
        let mut outcome = None;
        with_progress(name.as_str(), &mut |progress| {
            let job = Job { backup, repository, previous: previous.as_ref(), packs_are_intact, progress };
            outcome = Some(job.save(&self.tree_directory(&found.path)));
        });
        let mut outcome = outcome.expect("the work is always called")?;
        self.warnings.append(&mut outcome.warnings);
        match last {
            Some((Snapshot { id, .. }, _)) if outcome.is_replacement => {
                self.warnings
                    .push(format!("{name} has none of the history that it had; snapshot {id} is the last with that"));
            }
            Some((_, member)) => _ = self.lineages.insert(found.identity.clone(), member.lineage.clone()),
            None => {}
        }
        Ok(outcome)
    }

    /// Takes out the repositories that a scan of the whole host no longer has, and reports those of the last
    /// snapshot that have vanished.
    pub fn keep_only(&mut self, scan: &Scan, catalog: &Catalog<'_>) -> Result<()> {
        let present: BTreeSet<&Identity> = scan.repositories.iter().map(|found| &found.identity).collect();
        let gone: Vec<_> = self.outcomes.extract_if(.., |identity, _| !present.contains(identity)).collect();
        gone.iter().try_for_each(|(_, (path, _))| remove(&self.tree_directory(path)))?;

        let Some(last) = self.earlier.last_whole() else { return Ok(()) };
        let absent = last.identities().filter(|identity| !present.contains(identity));
        for (snapshot, member) in absent.filter_map(|identity| self.previous.get(identity)) {
            match scan::explain_absence(catalog, member)? {
                Absence::Retired => {}
                Absence::Removed => self.warnings.push(format!(
                    "{} is gone, and 'repo delete' has not removed it; snapshot {} is its last one",
                    member.identity.name, snapshot.id
                )),
                Absence::OutOfReach(fault) => {
                    self.faults.push(fault);
                    self.unreachable.push(member.identity.clone());
                }
            }
        }
        Ok(())
    }

    pub fn add_host(&mut self, scan: &Scan, catalog: &Catalog<'_>) -> Result<HostPart> {
        let previous = self.earlier.all.last().and_then(|snapshot| snapshot.host_tree().ok());
        let mut tree =
            Builder::new(self.backup, self.dir.join(HOST), Attributes::of(&catalog.owner), previous.as_ref());
        self.faults.extend(host::save(&mut tree, catalog, scan)?);
        Ok(HostPart { root: catalog.top.clone(), index: tree.finish()? })
    }

    /// `None` if no repository could be saved.
    pub fn publish(&mut self, host: HostPart, is_whole: bool) -> Result<Option<Snapshot>> {
        let (mut repositories, mut failed) = (Vec::new(), self.unreachable.clone());
        for (identity, (path, outcome)) in &self.outcomes {
            match outcome {
                Ok(saved) => repositories.push(Member {
                    identity: identity.clone(),
                    path: SavedPath(path.clone()),
                    index: saved.index,
                    has_faults: !saved.faults.is_empty(),
                    lineage: self.lineages.remove(identity).unwrap_or_else(random_hex::<8>),
                }),
                Err(_) => failed.push(identity.clone()),
            }
        }
        if repositories.is_empty() {
            return Ok(None);
        }
        let (id, number) = self.earlier.next(self.time);
        let mut snapshot = Snapshot {
            id,
            number,
            time: self.time,
            is_whole,
            root: SavedPath(host.root),
            host_index: host.index,
            repositories,
            failed,
            packs: self.tidy_packs()?,
            dir: self.dir.clone(),
        };
        snapshot.publish(self.backup).map(|()| Some(snapshot))
    }

    /// Merges small packs, and returns the paths of all.
    fn tidy_packs(&mut self) -> Result<Vec<SavedPath>> {
        let (backup, mut paths) = (self.backup, Vec::new());
        for packs in Packs::all(backup) {
            if let Err(error) = packs.merge_small_packs() {
                self.faults.push(format!("the backup's packs cannot be merged, so check it with --verify: {error:#}"));
            }
            for pack in packs.list()? {
                paths.push(SavedPath(pack.strip_prefix(&backup.dir)?.to_owned()));
            }
        }
        Ok(paths)
    }
}
