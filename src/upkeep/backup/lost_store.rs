//! Noticing that all of a repository's `lfs` has been lost, and bringing back its locks and expiry records.
//!
//! The first client to come makes a new `lfs`, so an empty one is not the only sign. The other is a store with another id
//! than the last snapshot has. Each snapshot hands on what was lost until it is repaired, so the last one is enough.

use anyhow::Result;

use super::directory::Backup;
use super::saved::{List, Saved};
use super::snapshot::{Identity, Snapshots, last_of_each};
use crate::object::Oid;
use crate::store::Area;
use crate::text::count;
use crate::upkeep::repository::Repository;

#[derive(Default)]
pub struct Recovered {
    /// Says what was done, if anything was.
    pub line: Option<String>,
    /// The objects that the store had and lacks now. Some may be only for other repositories, so no check would miss them.
    pub absent: Vec<Oid>,
}

/// This must come before fsck, which would otherwise have the expired versions put back too.
pub fn recover(backup: &Backup, repository: &Repository<'_>) -> Result<Recovered> {
    let lost = last_snapshot(backup, repository)?;
    let Some((id, saved)) = lost.filter(|(_, saved)| saved.has_lost_store(repository) && saved.has_lfs_data()) else {
        return Ok(Recovered::default());
    };
    let store = repository.store()?;
    let (mut absent, mut expiries, locks) = (saved.objects(List::Own)?, saved.expiries()?, saved.locks()?);
    let (stored, expired_since) = (store.entries(Area::Objects)?, store.expiries().all()?);
    let is_absent = |oid: &Oid| stored.binary_search_by_key(oid, |entry| entry.oid).is_err();
    absent.retain(|oid| is_absent(oid) && !expired_since.contains_key(oid));
    expiries.retain(|oid, _| is_absent(oid));
    store.locks().import(&locks, &[], &|| Ok(()))?;
    store.expiries().add(expiries.values())?;
    // Or a later repair could bring back a lock that has been released since.
    store.disk().remove_id()?;
    let (locks, expiries) = (count(locks.len(), "lock"), count(expiries.len(), "expiry record"));
    let line = format!("its lfs directory was lost, so it got the {locks} and {expiries} of snapshot {id}");
    Ok(Recovered { line: Some(line), absent })
}

/// The repository in the last snapshot that has it, and that snapshot's id.
fn last_snapshot(backup: &Backup, repository: &Repository<'_>) -> Result<Option<(String, Saved)>> {
    let (snapshots, retired, name) = (Snapshots::of(backup)?, repository.root.retired_names()?, &repository.repo.name);
    let identity = Identity { name: name.clone(), generation: retired.generation(name.as_str()) };
    let last = last_of_each(snapshots.members(), &retired).remove(&identity);
    Ok(last.and_then(|(snapshot, member)| Some((snapshot.id.clone(), Saved::open(snapshot, member).ok()?))))
}
