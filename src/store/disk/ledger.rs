//! The files that keep count for a quota. Both back ends keep them on the host's disk. `store/quota.rs` has the rules.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use super::handle::Disk;
use super::layout::{LEDGER, RESERVATIONS};
use super::partial;
use crate::object::Object;
use crate::store::error::{Error, Result};
use crate::text::random_hex;

/// The count is overwritten in place, so it is padded to always have this length.
const LENGTH: usize = 128;

/// What the store holds, not counting any object that has a reservation.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Count {
    pub bytes: u64,
    pub objects: u64,
    /// When the store was last listed, in Unix time.
    pub listed_at: i64,
}

/// An empty file `USER-OID.SIZE.RANDOM`, on which its upload holds a flock.
pub struct Reservation {
    file: String,
    /// `USER-OID`, as in the name of a partial upload.
    pub stem: String,
    pub object: Object,
}

/// The count's file, with its flock. That covers the reservations too.
pub struct Ledger<'a> {
    disk: &'a Disk,
    file: File,
}

fn failed(error: io::Error) -> Error {
    Error::io(&format!("keep count in {LEDGER}"), &error)
}

impl<'a> Ledger<'a> {
    /// This has no time limit, because the holder may be listing a large store.
    pub fn lock(disk: &'a Disk) -> Result<Self> {
        let file = disk.writer()?.open_for_flock(LEDGER)?;
        file.lock().map_err(failed)?;
        Ok(Self { disk, file })
    }

    /// Makes the next upload under a quota list the store. Where there has never been a quota, this writes nothing.
    pub fn invalidate(disk: &Disk) -> Result<()> {
        if disk.metadata(LEDGER)?.is_some_and(|file| file.len() > 0) {
            Ledger::lock(disk)?.file.set_len(0).map_err(failed)?;
        }
        Ok(())
    }

    /// Reads the count without the flock, for showing it.
    pub fn peek(disk: &Disk) -> Option<Count> {
        serde_json::from_slice(&disk.read(LEDGER).ok()??).ok()
    }

    /// `None` if there is none, or it is corrupt.
    pub fn count(&self) -> Option<Count> {
        let mut bytes = [0; LENGTH];
        self.file.read_exact_at(&mut bytes, 0).ok()?;
        serde_json::from_slice(&bytes).ok()
    }

    pub fn set_count(&self, count: Count) -> Result<()> {
        let text = serde_json::to_string(&count).expect("a count is plain data");
        self.file.write_all_at(format!("{text:LENGTH$}").as_bytes(), 0).map_err(failed)
    }

    pub fn reservations(&self) -> Result<Vec<Reservation>> {
        let parse = |name: &String| {
            let [stem, size, _] = name.split('.').collect::<Vec<_>>()[..] else { return None };
            let object = Object { oid: partial::oid_in(stem)?, size: size.parse().ok()? };
            Some(Reservation { file: format!("{RESERVATIONS}/{name}"), stem: stem.to_owned(), object })
        };
        Ok(self.disk.names(RESERVATIONS)?.iter().filter_map(parse).collect())
    }

    /// The caller must keep the open file for as long as the upload lasts.
    pub fn reserve(&self, user: &str, object: Object) -> Result<(Reservation, File)> {
        let (writer, stem) = (self.disk.writer()?, partial::stem(user, object.oid));
        let file = format!("{RESERVATIONS}/{stem}.{}.{}", object.size, random_hex::<8>());
        if !self.disk.absolute(RESERVATIONS).exists() {
            writer.create_disposable_directory(RESERVATIONS)?;
        }
        let open =
            writer.temporary_file()?.persist(self.disk.absolute(&file)).map_err(|refused| failed(refused.error))?;
        Ok((Reservation { file, stem, object }, open))
    }

    /// Whether its upload was killed.
    pub fn is_abandoned(&self, reservation: &Reservation) -> bool {
        File::open(self.disk.absolute(&reservation.file)).is_ok_and(|file| file.try_lock_shared().is_ok())
    }

    pub fn is_held(&self, reservation: &Reservation) -> bool {
        self.disk.absolute(&reservation.file).exists()
    }

    pub fn release(&self, reservation: &Reservation) {
        let _ = fs::remove_file(self.disk.absolute(&reservation.file));
    }
}
