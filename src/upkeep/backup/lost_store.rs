//! Noticing that all of a repository's `lfs` has been lost, and bringing back its locks and records.
//!
//! The first client to come makes a new `lfs`, so an empty one is not the only sign. The other is a store with another id
//! than the last snapshot has. Each snapshot hands on what was lost until it is repaired, so the last one is enough.

use std::collections::HashMap;

use anyhow::Result;

use super::directory::Backup;
use super::purges::Log;
use super::saved::{List, Saved};
use super::snapshot::{Identity, Snapshots, last_of_each};
use crate::object::Oid;
use crate::store::{Area, Lock, Store};
use crate::text::count;
use crate::upkeep::repository::Repository;

/// The first half of a lost store's repair. The store counts as lost until `repair` has copied its objects too.
pub struct Recovered {
    /// What was done.
    pub lines: Vec<String>,
    pub faults: Vec<String>,
    /// The objects that the store had and lacks now. Some may be only for other repositories, so no check would miss them.
    pub absent: Vec<Oid>,
}

/// `None` if the store is not lost. This must come before fsck, which would otherwise have the expired versions put back too.
pub fn recover(backup: &Backup, repository: &Repository<'_>) -> Result<Option<Recovered>> {
    let Some((id, saved)) = last_snapshot(backup, repository)? else { return Ok(None) };
    if saved.lives_on_in(&repository.repo) {
        // However a store has lost the record of a purge, a repair must not take the object for missing. If someone has
        // uploaded it again meanwhile, fsck reports that.
        let purges = repository.store()?.purges();
        let mut records = Log::read(backup, Some(repository.config))?.of(&saved)?;
        purges.all()?.keys().for_each(|oid| _ = records.remove(oid));
        purges.add(&records)?;
    }
    if !(saved.has_lost_store(repository) && saved.has_lfs_data()) {
        return Ok(None);
    }
    let (store, mut faults) = (repository.store()?, Vec::new());
    let mut absent = saved.objects_or_fault(List::Own, &mut faults);
    let (mut expiries, locks) = (saved.expiries(&mut faults), saved.locks(&mut faults));
    let (stored, expired_since) = (store.entries(Area::Objects)?, store.expiries().all()?);
    let is_absent = |oid: &Oid| stored.binary_search_by_key(oid, |entry| entry.oid).is_err();
    absent.retain(|oid| is_absent(oid) && !expired_since.contains_key(oid));
    expiries.retain(|oid, _| is_absent(oid));
    store.locks().import(&locks, &[], &|| Ok(()))?;
    store.expiries().add(expiries.values())?;

    let displaced = describe_displaced(store, &locks)?;
    let (locks, expiries) = (count(locks.len() - displaced.len(), "lock"), count(expiries.len(), "expiry record"));
    let line = format!("its lfs directory was lost, so it got the {locks} and {expiries} of snapshot {id}");
    Ok(Some(Recovered { lines: [vec![line], displaced].concat(), faults, absent }))
}

/// A line for each saved lock whose file someone else has locked since the loss. Both now believe that it is theirs.
fn describe_displaced(store: &Store, saved: &[Lock]) -> Result<Vec<String>> {
    let locks = store.locks();
    let owners: HashMap<_, _> = locks.all()?.into_iter().map(|lock| (locks.key(&lock.path), lock.owner)).collect();
    let describe = |Lock { path, owner, .. }: &Lock| {
        let other = owners.get(&locks.key(path)).filter(|other| *other != owner)?;
        Some(format!("tell {owner} that {other} has locked {path} since the loss, and keeps it"))
    };
    Ok(saved.iter().filter_map(describe).collect())
}

/// The repository in the last snapshot that has it, and that snapshot's id.
pub(super) fn last_snapshot(backup: &Backup, repository: &Repository<'_>) -> Result<Option<(String, Saved)>> {
    let (snapshots, retired, name) = (Snapshots::of(backup)?, repository.root.retired_names()?, &repository.repo.name);
    let identity = Identity { name: name.clone(), generation: retired.generation(name.as_str()) };
    let last = last_of_each(snapshots.members(), &retired).remove(&identity);
    Ok(last.and_then(|(snapshot, member)| Some((snapshot.id.clone(), Saved::open(snapshot, member).ok()?))))
}
