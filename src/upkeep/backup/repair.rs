//! Replacing the objects that fsck has found corrupt or missing.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::directory::Backup;
use super::lost_store::{self, Recovered};
use super::objects::Copied;
use super::purges::Log;
use super::saved::List;
use crate::object::Oid;
use crate::upkeep::fsck::{self, Findings, MissingObject, Repair};
use crate::upkeep::repository::Repository;

/// Goes by the object's hash alone, so it does not matter which snapshot or repository has brought it into the backup.
pub fn run(
    backup: &Backup,
    repository: &Repository<'_>,
    recovered: Option<Recovered>,
    findings: &mut Findings,
) -> Result<()> {
    findings.recoveries.extend(recovered.iter().flat_map(|recovered| recovered.lines.clone()));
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
    let copied = copy(backup, repository, in_own_store, recovered, errors)?;
    repairs.extend(copied.into_iter().map(|oid| repair(oid, None)));
    if let Some(lender) = lender {
        let (name, recovered) = (&lender.repo.name, lost_store::recover(backup, &lender)?);
        let lines = recovered.iter().flat_map(|recovered| &recovered.lines);
        findings.recoveries.extend(lines.map(|line| format!("{name}: {line}")));
        let copied = copy(backup, &lender, paths.keys().copied().collect(), recovered, errors)?;
        repairs.extend(copied.into_iter().map(|oid| repair(oid, Some(name.clone()))));
    }

    findings.missing.retain(|object| !(repairs.contains_key(&object.oid) && paths.contains_key(&object.oid)));
    // They were hashed as they were copied. Those that the store had have been counted already.
    let was_stored =
        |oid: &Oid| findings.corrupt.contains(oid) || findings.unreadable.iter().any(|(bad, _)| bad == oid);
    let sizes =
        Vec::from_iter(repairs.keys().filter(|oid| !was_stored(oid)).filter_map(|&oid| backup.object_size(oid)));
    findings.objects += sizes.len();
    findings.bytes += sizes.iter().sum::<u64>();
    for (_, mended) in findings.unreadable.extract_if(.., |(oid, _)| repairs.contains_key(oid)) {
        findings.errors.retain(|error| *error != mended);
    }
    findings.repaired = repairs.into_values().collect();
    Ok(())
}

/// Copies these objects, and those of a lost store. Returns the ones of which the backup had a valid copy.
fn copy(
    backup: &Backup,
    repository: &Repository<'_>,
    mut oids: BTreeSet<Oid>,
    recovered: Option<Recovered>,
    faults: &mut Vec<String>,
) -> Result<Vec<Oid>> {
    let (store, mut copied, was_lost) = (repository.store()?, Vec::new(), recovered.is_some());
    if let Some(recovered) = recovered {
        oids.extend(recovered.absent);
        faults.extend(recovered.faults);
    }
    if !oids.is_empty() {
        leave_out_purged(backup, repository, &mut oids, faults)?;
    }
    for oid in oids {
        match backup.copy_object_to(store, oid)? {
            Copied::Done => {
                store.quota().invalidate()?;
                copied.extend(store.destroy_if_purged(|new| *new == oid)?.is_empty().then_some(oid));
            }
            Copied::Absent => {}
            Copied::Faulty(fault) => faults.push(fault),
        }
    }
    if was_lost {
        // It no longer counts as lost, or a later repair could bring back a lock that has been released since.
        store.disk().remove_id()?;
    }
    Ok(copied)
}

/// The pool does not tell whose an object is. So one that was purged from any repository goes only to another that had it.
fn leave_out_purged(
    backup: &Backup,
    repository: &Repository<'_>,
    oids: &mut BTreeSet<Oid>,
    faults: &mut Vec<String>,
) -> Result<()> {
    repository.store()?.purges().all()?.keys().for_each(|oid| _ = oids.remove(oid));
    let mut elsewhere = Log::read(backup, Some(repository.config))?.anywhere();
    elsewhere.retain(|oid, _| oids.contains(oid));
    if !elsewhere.is_empty()
        && let Some((_, saved)) = lost_store::last_snapshot(backup, repository)?
    {
        saved.objects(List::Own)?.iter().for_each(|oid| _ = elsewhere.remove(oid));
    }
    for oid in elsewhere.keys() {
        oids.remove(oid);
        faults.push(format!("{oid} is not taken from the backup, because it was purged from another repository; purge it here too, or undo that"));
    }
    Ok(())
}
