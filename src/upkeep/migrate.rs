//! Moving a repository's objects and locks between the disk and S3, with the operation lock held on both.
//!
//! Nothing is deleted but what was purged, every copy is read back, and the switch comes last. So an interrupted
//! migration only has to be run again.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result, ensure};

use super::repository::{Progress, Repository};
use crate::object::{Object, Oid};
use crate::parallel::in_parallel;
use crate::store::{self, Area, Entry, Integrity, Intent, Location, Lock, LockId, Store};

const THREADS: usize = 4;

/// How many objects are copied between two checks of the operation locks.
const OBJECTS_PER_CHECK: usize = 64;

#[derive(Default)]
pub struct Migrated {
    /// False if the data was at its destination already.
    pub moved: bool,
    pub objects: Vec<Entry>,
    pub locks: usize,
    /// How many objects stay in the old location's trash.
    pub trash: usize,
    /// Objects that were left behind because they do not match their hash.
    pub corrupt: Vec<Oid>,
    /// Locks that were left behind because another host's user has locked the same file at the destination.
    pub conflicts: Vec<Lock>,
}

#[cfg(not(feature = "s3"))]
pub fn run(_: &Repository<'_>, _: Location, _: Progress<'_>) -> Result<Migrated> {
    Err(store::Error::built_without_s3().into())
}

#[cfg(feature = "s3")]
pub fn run(repository: &Repository<'_>, to: Location, progress: Progress<'_>) -> Result<Migrated> {
    let Repository { config, root, repo, actor, .. } = repository;
    super::catalog::Catalog::check_not_moving(config, repo)?;
    let Some(migration) = store::s3::Migration::open(config, root, repo, to)? else { return Ok(Migrated::default()) };
    let disk_lock = migration.on_disk.begin_operation(actor, Intent::Migrate)?;
    if !migration.prepare()? {
        return Ok(Migrated::default());
    }
    let s3_lock = migration.in_s3.begin_operation(actor, Intent::Migrate)?;
    let step = |work: &mut dyn FnMut() -> store::Result<()>| disk_lock.step(&mut || s3_lock.step(work));
    let (source, destination) = match to {
        Location::S3 => (&migration.on_disk, &migration.in_s3),
        Location::Disk => (&migration.in_s3, &migration.on_disk),
    };
    let copier = Copier {
        source,
        destination,
        destination_is_active: migration.destination_is_active()?,
        check_operation_locks: &|| step(&mut || Ok(())),
    };

    let mut migrated = copier.copy_objects(progress)?;
    copier.copy_locks(&mut migrated)?;
    copier.copy_expiries()?;
    copier.copy_purges()?;
    step(&mut || migration.switch_s3())?;
    step(&mut || migration.switch_disk())?;
    Ok(migrated)
}

struct Copier<'a> {
    source: &'a Store,
    destination: &'a Store,
    /// Whether the destination serves requests already, as a bucket does that other hosts use.
    destination_is_active: bool,
    /// Fails if either lock has been forced off.
    check_operation_locks: &'a dyn Fn() -> store::Result<()>,
}

impl Copier<'_> {
    fn copy_objects(&self, progress: Progress<'_>) -> Result<Migrated> {
        let Self { source, destination, .. } = *self;
        (self.check_operation_locks)()?;
        let mut migrated = Migrated { moved: true, trash: source.entries(Area::Trash)?.len(), ..Migrated::default() };
        let entries = source.entries(Area::Objects)?;
        let total = entries.iter().map(|entry| entry.size).sum();
        for chunk in entries.chunks(OBJECTS_PER_CHECK) {
            let outcomes = in_parallel(chunk, THREADS, |entry| {
                copy_object(source, destination, entry.object()).inspect(|_| progress(entry.size, total))
            });
            for (entry, outcome) in chunk.iter().zip(outcomes) {
                match outcome? {
                    Integrity::Valid => migrated.objects.push(*entry),
                    _ => migrated.corrupt.push(entry.oid),
                }
            }
            (self.check_operation_locks)()?;
        }
        Ok(migrated)
    }

    /// An object that the destination still has from an earlier migration is not expired there.
    fn copy_expiries(&self) -> Result<()> {
        let expiries = self.destination.expiries();
        expiries.add(self.source.expiries().all()?.values())?;
        let recorded: Vec<Oid> = expiries.all()?.into_keys().collect();
        expiries.forget(self.destination.entries_among(&recorded)?.iter().map(|entry| entry.oid))?;
        Ok(self.destination.quota().invalidate()?)
    }

    /// An inactive destination may have objects that were purged since an earlier migration, or records that were undone.
    fn copy_purges(&self) -> Result<()> {
        let records = self.source.purges().all()?;
        self.destination.purges().update(|stored| {
            stored.retain(|_, _| self.destination_is_active);
            stored.extend(records.clone());
        })?;
        Ok(self.destination.destroy_if_purged(|_| true).map(drop)?)
    }

    /// The locks of an active destination stay, and win any conflict. Those of an inactive one are left over from an
    /// earlier migration, and are removed.
    fn copy_locks(&self, migrated: &mut Migrated) -> Result<()> {
        let destination = self.destination.locks();
        let locks = self.source.locks().all()?;
        let obsolete = if self.destination_is_active { Vec::new() } else { destination.all()? };
        destination.import(&locks, &obsolete, self.check_operation_locks)?;

        let stored: BTreeMap<LockId, Lock> =
            destination.all()?.into_iter().map(|lock| (lock.id.clone(), lock)).collect();
        let locked_files: HashSet<String> = stored.values().map(|lock| destination.key(&lock.path)).collect();
        for lock in locks {
            if stored.get(&lock.id) == Some(&lock) {
                migrated.locks += 1;
                continue;
            }
            let lost_a_conflict = self.destination_is_active && locked_files.contains(&destination.key(&lock.path));
            ensure!(lost_a_conflict, "the locks did not come back as they were written; nothing was switched");
            migrated.conflicts.push(lock);
        }
        Ok(())
    }
}

/// Returns `Corrupt` if the source is corrupt and the destination has no valid copy either.
fn copy_object(source: &Store, destination: &Store, object: Object) -> Result<Integrity> {
    let oid = object.oid;
    if destination.has_valid_copy(oid)? {
        // Like a fresh copy it must count as new, because the source's claims are not carried over.
        destination.objects().claim(&[object])?;
        return Ok(Integrity::Valid);
    }
    let mut content = source.objects().get(oid, 0)?.with_context(|| format!("object {oid} vanished meanwhile"))?;
    match destination.objects().put(object, &mut content.reader) {
        Err(store::Error::Mismatch(_) | store::Error::Incomplete(_)) => return Ok(Integrity::Corrupt),
        outcome => outcome?,
    }
    ensure!(destination.has_valid_copy(oid)?, "object {oid} did not come back as it was written; nothing was switched");
    Ok(Integrity::Valid)
}
