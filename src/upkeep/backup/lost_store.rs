//! Noticing that all of a repository's `lfs` has been lost, and bringing back its locks and expiry records.
//!
//! The first client to come makes a new `lfs`, so an empty one is not the only sign. The other is a store that is younger
//! than a snapshot of the same git directory, and lacks half of that snapshot's objects or more. A store that was only
//! copied to another disk may be younger too, but has them.

use anyhow::Result;
use jiff::Timestamp;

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
    let (store, repo) = (repository.store()?, &repository.repo);
    let began = store.disk().began();
    let Some((id, saved)) = last_before(backup, repository, began.unwrap_or(Timestamp::MAX))? else {
        return Ok(Recovered::default());
    };
    let was_made_anew = began.is_some() && saved.details.had_store_on_disk && saved.is_of(repo) && !store.is_in_s3();
    if !was_made_anew && !saved.has_lost_store(repository) {
        return Ok(Recovered::default());
    }
    let (mut absent, mut expiries) = (saved.objects(List::Own)?, saved.expiries()?);
    let (listed, stored) = (absent.len(), store.entries(Area::Objects)?);
    let is_absent = |oid: &Oid| stored.binary_search_by_key(oid, |entry| entry.oid).is_err();
    absent.retain(is_absent);
    if absent.len() * 2 < listed {
        return Ok(Recovered::default());
    }
    expiries.retain(|oid, _| is_absent(oid));
    let locks = saved.locks()?;
    store.locks().import(&locks, &[], &|| Ok(()))?;
    store.expiries().add(expiries.values())?;
    // Or a later repair could bring back a lock that has been released since.
    store.disk().backdate()?;
    let (locks, expiries) = (count(locks.len(), "lock"), count(expiries.len(), "expiry record"));
    let line = format!("its lfs directory was lost, so it got the {locks} and {expiries} of snapshot {id}");
    Ok(Recovered { line: Some(line), absent })
}

/// The repository in its last snapshot before a time, and that snapshot's id.
fn last_before(backup: &Backup, repository: &Repository<'_>, time: Timestamp) -> Result<Option<(String, Saved)>> {
    let (snapshots, retired, name) = (Snapshots::of(backup)?, repository.root.retired_names()?, &repository.repo.name);
    let identity = Identity { name: name.clone(), generation: retired.generation(name.as_str()) };
    let earlier = snapshots.members().filter(|(snapshot, _)| snapshot.time < time);
    let last = last_of_each(earlier, &retired).remove(&identity);
    Ok(last.and_then(|(snapshot, member)| Some((snapshot.id.clone(), Saved::open(snapshot, member).ok()?))))
}
