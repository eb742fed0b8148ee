//! fsck: every object against its hash, and every pointer in history against the store.

use std::collections::{BTreeMap, HashSet};
use std::thread;

use anyhow::Result;
use serde::Serialize;

use super::{Progress, Session};
use crate::object::{Object, Oid};
use crate::parallel::in_parallel;
use crate::repo::pointer::{self, Pointers, UnknownKeys};
use crate::store::{Area, Entry, Integrity, Intent};

#[derive(Default, Serialize)]
pub struct Checked {
    pub objects: usize,
    pub bytes: u64,
    pub damaged: Vec<Oid>,
    /// Those of the damaged that were moved aside.
    pub moved_aside: Vec<Oid>,
    pub missing: Vec<Missing>,
    /// What could not be read, and so is not known to be sound.
    pub errors: Vec<String>,
}

#[derive(Serialize)]
pub struct Missing {
    pub oid: Oid,
    pub size: u64,
    pub path: String,
    /// For a pointer that only a tag on a tree or blob reaches, the name of that tag.
    pub commit: String,
}

impl Session {
    pub fn fsck(&self, repair: bool, progress: Progress<'_>) -> Result<Checked> {
        let store = self.store()?;
        // Pointers first: a push stores its objects before its commits, so one that comes now shows no hole.
        let pointers = pointer::all(&self.repo.git(), UnknownKeys::Refused);
        let entries = store.entries(Area::Objects)?;
        let bytes = entries.iter().map(|entry| entry.size).sum();
        let mut checked = Checked { objects: entries.len(), bytes, ..Checked::default() };
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let verdicts =
            in_parallel(&entries, cores, |entry| store.check_integrity(entry.oid, &|done| progress(done, bytes)));
        for (entry, verdict) in entries.iter().zip(verdicts) {
            match verdict {
                Ok(Integrity::Corrupt) => checked.damaged.push(entry.oid),
                Ok(_) => {}
                Err(error) => checked.errors.push(error.to_string()),
            }
        }
        if repair && !checked.damaged.is_empty() {
            checked.moved_aside = self.move_aside(&checked.damaged)?;
        }
        checked.errors.extend(store.locks().all().err().map(|error| error.to_string()));
        match pointers.and_then(|pointers| self.missing(pointers, &entries, &checked.moved_aside)) {
            Ok(missing) => checked.missing = missing,
            Err(error) => checked.errors.push(format!("{error:#}")),
        }
        Ok(checked)
    }

    fn move_aside(&self, damaged: &[Oid]) -> Result<Vec<Oid>> {
        let store = self.store()?;
        let held = store.begin_operation(self.user(), Intent::Repair)?;
        let mut moved = Vec::new();
        for &oid in damaged {
            // A push may have healed it since it was hashed. None can from here on, so this needs no step.
            if store.check_integrity(oid, &|_| {})? == Integrity::Corrupt {
                held.step(&mut || {
                    let entries: Vec<_> = store.objects().stat(&[oid])?.into_iter().flatten().collect();
                    store.quarantine(&entries)
                })?;
                moved.push(oid);
            }
        }
        Ok(moved)
    }

    /// A pointer that no ref leads to is not in history, and needs no object.
    fn missing(&self, mut pointers: Pointers, stored: &[Entry], moved_aside: &[Oid]) -> Result<Vec<Missing>> {
        let present: HashSet<_> =
            stored.iter().filter(|e| moved_aside.binary_search(&e.oid).is_err()).map(|e| (e.oid, e.size)).collect();
        pointers.retain(|_, object| object.size > 0 && !present.contains(&(object.oid, object.size)));
        let mut missing = BTreeMap::new();
        let mut record = |blob: &str, path: &[u8], commit: &str| {
            if let Some(&Object { oid, size }) = pointers.get(blob) {
                let path = String::from_utf8_lossy(path).into_owned();
                missing.insert(oid, Missing { oid, size, path, commit: commit.to_owned() });
            }
        };
        if !pointers.is_empty() {
            let git = self.repo.git();
            git.files_outside_commits(&git.refs()?, &mut |tag, blob, path| record(blob, path, &tag.name))?;
            git.changes("", &["--all"], &mut |change| {
                if let Some(blob) = change.blob {
                    record(blob, change.path, change.commit);
                }
            })?;
        }
        Ok(missing.into_values().collect())
    }
}
