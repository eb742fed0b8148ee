//! Replacing the objects that fsck has found corrupt or missing.

use std::collections::BTreeSet;

use anyhow::Result;

use super::directory::{Backup, is_empty};
use super::saved::Saved;
use super::snapshot::{Identity, Snapshots, last_of_each};
use crate::object::Oid;
use crate::store::{Integrity, Store};
use crate::upkeep::fsck::{self, Findings, MissingObject};
use crate::upkeep::repository::Repository;

/// If nothing is left of a repository's store, this brings back the locks and the records of expired objects. It must
/// come before fsck, which would otherwise have the expired versions put back too.
pub fn restore_records(backup: &Backup, repository: &Repository<'_>) -> Result<()> {
    let (repo, lfs) = (&repository.repo, repository.repo.dir.join("lfs"));
    if lfs.exists() && !is_empty(&lfs) {
        return Ok(());
    }
    let (snapshots, retired) = (Snapshots::of(backup)?, repository.root.retired_names()?);
    let identity = Identity { name: repo.name.clone(), generation: retired.generation(repo.name.as_str()) };
    let last = last_of_each(snapshots.members(), &retired).remove(&identity);
    let saved = last.and_then(|(snapshot, member)| Saved::open(snapshot, member).ok());
    let Some(saved) = saved.filter(|saved| saved.has_lost_store(repo)) else { return Ok(()) };
    let store = repository.store()?;
    store.locks().import(&saved.locks()?, &[], &|| Ok(()))?;
    Ok(store.expiries().add(saved.expiries()?.values())?)
}

/// Goes by the object's hash alone, so it does not matter which snapshot or repository has brought it into the backup.
pub fn run(backup: &Backup, repository: &Repository<'_>, findings: &mut Findings) -> Result<()> {
    let mut in_own_store: BTreeSet<Oid> = findings.quarantined.iter().copied().collect();
    in_own_store.extend(findings.unreadable.iter().map(|(oid, _)| oid));
    // A pointer with the wrong size is not mended by any object.
    let fits = |&&MissingObject { oid, size, .. }: &&MissingObject| backup.object_size(oid) == Some(size);
    let missing: BTreeSet<Oid> = findings.missing.iter().filter(fits).map(|object| object.oid).collect();

    let mut repaired = BTreeSet::new();
    match fsck::lender(repository).filter(|_| !missing.is_empty()) {
        Some(lender) => repaired.extend(copy(backup, lender.store()?, &missing)?),
        None => in_own_store.extend(&missing),
    }
    repaired.extend(copy(backup, repository.store()?, &in_own_store)?);

    findings.missing.retain(|object| !(repaired.contains(&object.oid) && missing.contains(&object.oid)));
    for (_, mended) in findings.unreadable.extract_if(.., |(oid, _)| repaired.contains(oid)) {
        findings.errors.retain(|error| *error != mended);
    }
    findings.repaired = repaired.into_iter().collect();
    Ok(())
}

/// Returns the objects of which the backup had a valid copy.
fn copy(backup: &Backup, store: &Store, oids: &BTreeSet<Oid>) -> Result<Vec<Oid>> {
    let mut copied = Vec::new();
    for &oid in oids {
        if backup.copy_object_to(store, oid)? == Integrity::Valid {
            store.quota().invalidate()?;
            copied.push(oid);
        }
    }
    Ok(copied)
}
