//! Replacing the objects that fsck has found corrupt or missing.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::directory::{Backup, is_empty};
use super::objects::Copied;
use super::saved::Saved;
use super::snapshot::{Identity, Snapshots, last_of_each};
use crate::object::Oid;
use crate::store::Store;
use crate::text::count;
use crate::upkeep::fsck::{self, Findings, MissingObject, Repair};
use crate::upkeep::repository::Repository;

/// If nothing is left of a repository's store, this brings back the locks and the records of expired objects. It must
/// come before fsck, which would otherwise have the expired versions put back too. Returns a line that says what it did.
pub fn restore_records(backup: &Backup, repository: &Repository<'_>) -> Result<Option<String>> {
    let (repo, lfs) = (&repository.repo, repository.repo.dir.join("lfs"));
    if lfs.exists() && !is_empty(&lfs) {
        return Ok(None);
    }
    let (snapshots, retired) = (Snapshots::of(backup)?, repository.root.retired_names()?);
    let identity = Identity { name: repo.name.clone(), generation: retired.generation(repo.name.as_str()) };
    let last = last_of_each(snapshots.members(), &retired).remove(&identity);
    let saved = last.and_then(|(snapshot, member)| Some((&snapshot.id, Saved::open(snapshot, member).ok()?)));
    let Some((id, saved)) = saved.filter(|(_, saved)| saved.has_lost_store(repo)) else { return Ok(None) };
    let (store, locks, expiries) = (repository.store()?, saved.locks()?, saved.expiries()?);
    store.locks().import(&locks, &[], &|| Ok(()))?;
    store.expiries().add(expiries.values())?;
    let (locks, expiries) = (count(locks.len(), "lock"), count(expiries.len(), "expiry record"));
    Ok(Some(format!("its lfs directory was lost, so it got the {locks} and {expiries} of snapshot {id}")))
}

/// Goes by the object's hash alone, so it does not matter which snapshot or repository has brought it into the backup.
pub fn run(backup: &Backup, repository: &Repository<'_>, findings: &mut Findings) -> Result<()> {
    let mut in_own_store: BTreeSet<Oid> = findings.quarantined.iter().copied().collect();
    in_own_store.extend(findings.unreadable.iter().map(|(oid, _)| oid));
    // With another size, either the backup's copy is corrupt, or the pointer is wrong and no object mends it.
    let fits = |&&MissingObject { oid, size, .. }: &&MissingObject| backup.object_size(oid) == Some(size);
    let (missing, others): (Vec<_>, Vec<_>) = findings.missing.iter().partition(fits);
    let others = Vec::from_iter(others.iter().map(|object| object.oid).filter(|oid| !in_own_store.contains(oid)));
    findings.errors.extend(backup.check_objects(&others, &|_, _| {}));
    let paths: BTreeMap<Oid, String> = missing.iter().map(|object| (object.oid, object.path.clone())).collect();

    let (mut repairs, errors) = (BTreeMap::new(), &mut findings.errors);
    let repair = |oid, lender| (oid, Repair { oid, path: paths.get(&oid).cloned(), lender });
    let lender = fsck::lender(repository).filter(|_| !paths.is_empty());
    if lender.is_none() {
        in_own_store.extend(paths.keys());
    }
    repairs.extend(copy(backup, repository.store()?, &in_own_store, errors)?.into_iter().map(|oid| repair(oid, None)));
    if let Some(lender) = lender {
        let copied = copy(backup, lender.store()?, paths.keys(), errors)?;
        repairs.extend(copied.into_iter().map(|oid| repair(oid, Some(lender.repo.name.clone()))));
    }

    let is_mended = |object: &mut MissingObject| repairs.contains_key(&object.oid) && paths.contains_key(&object.oid);
    for MissingObject { oid, size, .. } in findings.missing.extract_if(.., is_mended) {
        // It was hashed as it was copied. One that was corrupt has been counted already.
        if !findings.corrupt.contains(&oid) {
            (findings.objects, findings.bytes) = (findings.objects + 1, findings.bytes + size);
        }
    }
    for (_, mended) in findings.unreadable.extract_if(.., |(oid, _)| repairs.contains_key(oid)) {
        findings.errors.retain(|error| *error != mended);
    }
    findings.repaired = repairs.into_values().collect();
    Ok(())
}

/// Returns the objects of which the backup had a valid copy.
fn copy<'a>(
    backup: &Backup,
    store: &Store,
    oids: impl IntoIterator<Item = &'a Oid>,
    faults: &mut Vec<String>,
) -> Result<Vec<Oid>> {
    let mut copied = Vec::new();
    for &oid in oids {
        match backup.copy_object_to(store, oid)? {
            Copied::Done => {
                store.quota().invalidate()?;
                copied.push(oid);
            }
            Copied::Absent => {}
            Copied::Faulty(fault) => faults.push(fault),
        }
    }
    Ok(copied)
}
