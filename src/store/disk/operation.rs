//! The operation lock on disk.
//!
//! Its record counts only while its holder has a flock on it, so it dies with the process. Writers hold
//! the gate shared while they change something, and each step of an operation holds it alone. So the two
//! never overlap, even at the moment when the lock is forced off.

use std::fs::File;
use std::io::Read;
use std::sync::atomic::Ordering;

use super::Disk;
use super::flock::{Flock, taken};
use super::locks::FLOCK;
use crate::store::error::{Error, Result};
use crate::store::operation::{Held, Operation, patiently};

pub const GATE: &str = "lfs/host/gate";
const RECORD: &str = "lfs/host/operation";

/// Lets a writer in once no operation is under way.
pub fn pass(disk: &Disk) -> Result<Flock> {
    if disk.holding.load(Ordering::Relaxed) {
        return Flock::shared(disk.files()?, GATE);
    }
    patiently(|| {
        refuse_if_held(disk)?;
        let gate = Flock::shared(disk.files()?, GATE)?;
        refuse_if_held(disk)?;
        // A migration may have ended since this store was opened.
        disk.check_location()?;
        Ok(gate)
    })
}

fn refuse_if_held(disk: &Disk) -> Result<()> {
    current(disk)?.map_or(Ok(()), |operation| Err(Error::Locked(operation)))
}

pub fn current(disk: &Disk) -> Result<Option<Operation>> {
    let Some(mut file) = disk.if_there(RECORD, File::open(disk.repo.dir.join(RECORD)))? else { return Ok(None) };
    if taken(RECORD, fs2::FileExt::try_lock_shared(&file))? {
        return Ok(None);
    }
    let mut bytes = Vec::new();
    disk.if_there(RECORD, file.read_to_end(&mut bytes))?;
    serde_json::from_slice(&bytes).map(Some).map_err(|_| Error::Fault(format!("{RECORD} is damaged; remove it")))
}

pub fn begin<'a>(disk: &'a Disk, operation: &Operation) -> Result<Box<dyn Held + 'a>> {
    let files = disk.files()?;
    let _flock = Flock::exclusive(files, FLOCK)?;
    refuse_if_held(disk)?;
    let record = files.publish(RECORD, &serde_json::to_vec(operation).expect("an operation is plain data"))?;
    disk.holding.store(true, Ordering::Relaxed);
    Ok(Box::new(Holder { disk, operation: operation.clone(), _record: record }))
}

pub fn force_off(disk: &Disk, operation: &Operation) -> Result<()> {
    let _flock = Flock::exclusive(disk.files()?, FLOCK)?;
    if current(disk)?.as_ref() == Some(operation) {
        disk.files()?.remove(RECORD)?;
    }
    Ok(())
}

struct Holder<'a> {
    disk: &'a Disk,
    operation: Operation,
    _record: File,
}

impl Held for Holder<'_> {
    fn step(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let _gate = Flock::exclusive(self.disk.files()?, GATE)?;
        if current(self.disk)?.as_ref() != Some(&self.operation) {
            return Err(Error::ForcedOff);
        }
        work()
    }
}

impl Drop for Holder<'_> {
    fn drop(&mut self) {
        self.disk.holding.store(false, Ordering::Relaxed);
        // If this fails, closing the record ends the lock all the same.
        let _ = force_off(self.disk, &self.operation);
    }
}
