//! Finding and destroying every copy of an object that a store has.

use std::collections::BTreeSet;
use std::fmt;

use jiff::Timestamp;

use super::disk::partial;
use super::entry::{Area, Entry};
use super::error::{Error, Result};
use super::handle::Store;
use super::open::open_on_disk;
use crate::config::Config;
use crate::object::Oid;
use crate::purged::Records;
use crate::repo::Repo;

/// A push can bring an object back from the trash without any lock, so one round may miss it.
const MAX_ROUNDS: usize = 5;

/// Where a store has a copy.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Area(Area),
    PartialUploads,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Area(Area::Trash) => "the trash",
            Self::Area(Area::Quarantine) => "the quarantine",
            Self::Area(_) => "the store",
            Self::PartialUploads => "a partial upload",
        })
    }
}

impl Store {
    pub fn copies_of(&self, oids: &BTreeSet<Oid>) -> Result<Vec<(Place, Entry)>> {
        let mut copies = Vec::new();
        let mut add = |place, entries: Vec<Entry>| {
            copies.extend(entries.into_iter().filter(|entry| oids.contains(&entry.oid)).map(|entry| (place, entry)));
        };
        // In this order, an object that comes back from the trash meanwhile is seen at least once.
        add(Place::Area(Area::Trash), self.entries(Area::Trash)?);
        let stored = self.objects().stat(&Vec::from_iter(oids.iter().copied()))?;
        add(Place::Area(Area::Objects), stored.into_iter().flatten().collect());
        add(Place::Area(Area::Quarantine), self.entries(Area::Quarantine)?);
        add(Place::PartialUploads, partial::entries(self.disk())?);
        Ok(copies)
    }

    pub fn destroy(&self, oids: &BTreeSet<Oid>) -> Result<()> {
        for _ in 0..MAX_ROUNDS {
            let copies = self.copies_of(oids)?;
            if copies.is_empty() {
                // What a killed upload has left has no name that tells its object.
                return self.sweep_unfinished_uploads(Timestamp::MIN, true).map(drop);
            }
            for (place, entry) in copies {
                match place {
                    Place::Area(area) => self.delete(&[entry], area)?,
                    Place::PartialUploads => partial::destroy(self.disk(), entry.oid)?,
                }
            }
            self.quota().invalidate()?;
        }
        Err(Error::Busy("a purged object keeps coming back; run the purge again".into()))
    }

    /// For whoever has just added these objects. Returns the records of those that were purged.
    pub fn destroy_if_purged(&self, is_new: impl Fn(&Oid) -> bool) -> Result<Records> {
        let all = self.purges().read()?;
        let records: Records =
            all.iter().filter(|(oid, _)| is_new(oid)).map(|(oid, record)| (*oid, record.clone())).collect();
        if !records.is_empty() {
            self.destroy(&records.keys().copied().collect())?;
        }
        Ok(records)
    }
}

/// The copies that a migration to S3 has left on the disk. The partial uploads there still belong to `store` itself.
pub fn left_on_disk(config: &Config, repo: &Repo, store: &Store, oids: &BTreeSet<Oid>) -> Result<Vec<(Place, Entry)>> {
    if !store.is_in_s3() {
        return Ok(Vec::new());
    }
    let mut copies = open_on_disk(config, repo)?.copies_of(oids)?;
    copies.retain(|(place, _)| *place != Place::PartialUploads);
    Ok(copies)
}
