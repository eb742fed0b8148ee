//! Why no restore or repair brings a purged object back.
//!
//! A snapshot has the records of the purges before it. For the later ones there is a *log*: a directory with one small file
//! for each purge and each undo. It is in the root and in each backup, because either may be all that is left. A file is
//! never changed, so the log needs no lock, and a purge need not wait for a backup that is running.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::directory::{Backup, DAMAGED, names};
use super::objects::relative_path;
use super::saved::{List, Saved};
use super::snapshot::{Identity, Snapshots};
use crate::config::Config;
use crate::durable;
use crate::object::Oid;
use crate::purged::{Purge, Records};
use crate::repo::{PRIVATE_DIRECTORY, Repo, RepoName, Root};
use crate::text::random_hex;
use crate::upkeep::catalog::create_directories;
use crate::upkeep::record::Record;

const DIRECTORY: &str = "purges";

/// One purge or one undo.
#[derive(Serialize, Deserialize)]
pub struct Event {
    time: Timestamp,
    is_undone: bool,
    /// With their former names. `repo restore` raises a generation, so each stands for the lower ones too.
    repositories: Vec<Identity>,
    /// All other repositories that existed at that time, in the same form.
    #[serde(default)]
    spared: Vec<Identity>,
    records: Vec<Purge>,
}

impl Event {
    /// The stores must have the records by now, so that a snapshot that begins later has them.
    pub fn purge(root: &Root, repos: &[Repo], records: &Records) -> Result<Self> {
        let retired = root.retired_names()?;
        let identities = |repos: &[Repo]| {
            let names = repos.iter().flat_map(|repo| retired.present_and_former(repo.name.as_str()));
            let parse = |name| RepoName::of(format!("{name}.git").as_ref());
            names.map(|(name, generation)| Identity { name: parse(name), generation }).collect()
        };
        // A root that cannot be listed must not keep a leak from being purged.
        let mut others = root.list().unwrap_or_default();
        others.retain(|other| repos.iter().all(|repo| repo.name != other.name));
        let (repositories, spared) = (identities(repos), identities(&others));
        let records = records.values().cloned().collect();
        Ok(Self { time: Timestamp::now(), is_undone: false, repositories, spared, records })
    }

    pub fn undone(self) -> Self {
        Self { is_undone: true, ..self }
    }

    /// Returns a warning for each copy of the log that could not be written.
    pub fn log(&self, config: &Config) -> Result<Vec<String>> {
        let name = format!("{}-{}.json", self.time.strftime("%Y%m%dT%H%M%SZ"), random_hex::<4>());
        let (top, bytes) = (Root::of(config).directory()?, serde_json::to_vec_pretty(self)?);
        let mut warnings = Vec::new();
        for dir in Record::backups(config) {
            if let Err(error) = Backup::open_unlocked(&dir).and_then(|backup| backup.add_event(&name, &bytes)) {
                let (dir, risk) = (dir.display(), "if this host is lost before the next one, a restore undoes this");
                warnings.push(format!("the backup {dir} was not told ({error:#}); {risk}"));
            }
        }
        let directory = in_root(&top);
        let write = || {
            create_directories(&directory, &fs::metadata(&top)?)?;
            durable::write(&directory.join(&name), &bytes)
        };
        if let Err(error) = write() {
            let risk = "a backup that is out of reach now will never be told";
            warnings.push(format!("cannot write in {} ({error}), so {risk}", directory.display()));
        }
        Ok(warnings)
    }

    fn apply(&self, records: &mut Records) {
        for record in &self.records {
            if self.is_undone {
                records.remove(&record.oid);
            } else {
                records.insert(record.oid, record.clone());
            }
        }
    }
}

fn in_root(top: &Path) -> PathBuf {
    top.join(PRIVATE_DIRECTORY).join(DIRECTORY)
}

/// The names of the files in a log, without the temporary ones.
fn event_names(directory: &Path) -> Result<impl Iterator<Item = String> + use<>> {
    Ok(names(directory)?.into_iter().filter(|name| name.ends_with(".json") && !name.starts_with('.')))
}

impl Backup {
    fn add_event(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let directory = self.dir.join(DIRECTORY);
        self.writing(self.create_directories(&directory))?;
        self.writing(durable::write(&directory.join(name), bytes))
    }

    /// Gives the backup what it has missed of the root's log.
    pub(super) fn catch_up_on_purges(&self, config: &Config) -> Result<()> {
        let directory = in_root(&Root::of(config).directory()?);
        for name in event_names(&directory)? {
            let bytes =
                fs::read(directory.join(&name)).with_context(|| format!("cannot read {}", directory.display()))?;
            if fs::read(self.dir.join(DIRECTORY).join(&name)).ok().is_none_or(|copy| copy != bytes) {
                self.add_event(&name, &bytes)?;
            }
        }
        Ok(())
    }
}

/// All events, oldest first.
#[derive(Default)]
pub(super) struct Log(Vec<Event>);

impl Log {
    /// The backup's events, and the root's if there is a host. An event that can be read in neither is an error.
    pub fn read(backup: &Backup, config: Option<&Config>) -> Result<Self> {
        let top = config.map(|config| Root::of(config).directory()).transpose()?;
        let mut events = BTreeMap::new();
        for directory in top.iter().map(|top| in_root(top)).chain([backup.dir.join(DIRECTORY)]) {
            for name in event_names(&directory)? {
                let file = directory.join(&name);
                let read = || anyhow::Ok(serde_json::from_slice::<Event>(&fs::read(&file)?)?);
                if !events.get(&name).is_some_and(Result::is_ok) {
                    let advice = "remove it, and purge its objects again afterwards";
                    events.insert(name, read().with_context(|| format!("cannot read {}; {advice}", file.display())));
                }
            }
        }
        let mut events = events.into_values().collect::<Result<Vec<_>>>()?;
        events.sort_by_key(|event| event.time);
        Ok(Self(events))
    }

    /// What was purged from a saved repository, before its snapshot or since.
    pub fn of(&self, saved: &Saved) -> Result<Records> {
        let mut records = saved.purges()?;
        for event in self.since(saved).filter(|event| is_among(saved, &event.repositories)) {
            event.apply(&mut records);
        }
        Ok(records)
    }

    /// What was purged from others while a saved repository was gone, and so could not be purged itself.
    pub fn while_gone(&self, saved: &Saved) -> Records {
        let mut records = Records::new();
        for event in self.since(saved).filter(|event| event.is_undone || !is_among(saved, &event.spared)) {
            event.apply(&mut records);
        }
        records
    }

    fn since(&self, saved: &Saved) -> impl Iterator<Item = &Event> {
        self.0.iter().filter(|event| event.time >= saved.details.checked.before)
    }

    /// What was purged from any repository.
    pub fn anywhere(&self) -> Records {
        let mut records = Records::new();
        self.0.iter().for_each(|event| event.apply(&mut records));
        records
    }
}

fn is_among(Saved { identity, .. }: &Saved, identities: &[Identity]) -> bool {
    identities.iter().any(|named| named.name == identity.name && named.generation >= identity.generation)
}

/// What one backup has of some objects.
pub struct BackupCopies {
    pub dir: PathBuf,
    /// Or why the backup cannot be read.
    pub files: Result<Vec<PathBuf>>,
    /// The repositories that a restore or a repair would give any of those to.
    pub owners: Vec<Owner>,
}

/// A repository of which some snapshot has some objects.
pub struct Owner {
    pub name: RepoName,
    /// Whether it is left only in backups, or among the deleted repositories.
    pub is_gone: bool,
    pub oids: BTreeSet<Oid>,
}

/// What each backup that this host knows of has of these objects.
pub fn copies(config: &Config, oids: &BTreeSet<Oid>) -> Vec<BackupCopies> {
    let look = |dir: PathBuf| match Backup::open_unlocked(&dir) {
        // A snapshot that cannot be read gives nothing back.
        Ok(backup) => BackupCopies {
            dir,
            files: Ok(files_in(&backup, oids)),
            owners: owners(config, &backup, oids).unwrap_or_default(),
        },
        Err(error) => BackupCopies { dir, files: Err(error), owners: Vec::new() },
    };
    Record::backups(config).into_iter().map(look).collect()
}

/// Like `copies`, but only the files, so it reads no snapshot.
pub fn files(config: &Config, oids: &BTreeSet<Oid>) -> Vec<PathBuf> {
    let backups = Record::backups(config).into_iter().filter_map(|dir| Backup::open_unlocked(&dir).ok());
    backups.flat_map(|backup| files_in(&backup, oids)).collect()
}

fn files_in(backup: &Backup, oids: &BTreeSet<Oid>) -> Vec<PathBuf> {
    let places = [backup.dir.join(DAMAGED), backup.dir.clone()];
    let files = oids.iter().flat_map(|&oid| places.each_ref().map(|place| place.join(relative_path(oid))));
    files.filter(|file| file.exists()).collect()
}

fn owners(config: &Config, backup: &Backup, oids: &BTreeSet<Oid>) -> Result<Vec<Owner>> {
    let in_pool = Vec::from_iter(oids.iter().copied().filter(|&oid| backup.object_size(oid).is_some()));
    if in_pool.is_empty() {
        return Ok(Vec::new());
    }
    let (root, snapshots, log) = (Root::of(config), Snapshots::of(backup)?, Log::read(backup, Some(config))?);
    let retired = root.retired_names()?;
    let (mut found, mut by_list) = (BTreeMap::<Identity, BTreeSet<Oid>>::new(), HashMap::new());
    for (snapshot, member) in snapshots.members() {
        let Ok(saved) = Saved::open(snapshot, member) else { continue };
        // Many snapshots share one list.
        let listed: &Vec<Oid> = by_list.entry(saved.tree.hash_of(List::Own.path())).or_insert_with(|| {
            saved.objects(List::Own).into_iter().flatten().filter(|oid| in_pool.binary_search(oid).is_ok()).collect()
        });
        let purged = if listed.is_empty() { Records::new() } else { log.of(&saved).unwrap_or_default() };
        for oid in listed.iter().filter(|oid| !purged.contains_key(oid)) {
            found.entry(member.identity.after_renames(&retired)).or_default().insert(*oid);
        }
    }
    let owner = |(identity, oids): (Identity, _)| {
        let is_gone = !identity.is_current(&retired) || root.named(&identity.name).is_none();
        Owner { name: identity.name, is_gone, oids }
    };
    Ok(found.into_iter().map(owner).collect())
}
