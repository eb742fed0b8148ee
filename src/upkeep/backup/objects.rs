//! The pool of LFS objects: plain files at the paths that git-lfs uses.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::directory::{Backup, names};
use crate::object::{Object, Oid};
use crate::parallel::in_parallel;
use crate::protocol::verify::{self, Rejected};
use crate::store::{self, Store};
use crate::sys;
use crate::text::count;
use crate::upkeep::fsck::Share;
use crate::upkeep::repository::Progress;

/// How many objects are copied at once. That hides the latency of a disk or of S3.
pub(super) const THREADS: usize = 4;

/// The outcome of copying an object out of the pool.
pub(super) enum Copied {
    Done,
    Absent,
    /// The pool's file is corrupt or cannot be read, as this line says.
    Faulty(String),
}

/// From the backup's directory, as from a repository's `lfs`.
pub(super) fn relative_path(oid: Oid) -> String {
    format!("objects/{}", oid.fan_out())
}

/// `None` if there are none.
pub(super) fn describe_absent(oids: &[Oid]) -> Option<String> {
    oids.first().map(|first| format!("the backup lacks {}, such as {first}", count(oids.len(), "object")))
}

impl Backup {
    pub(super) fn object_path(&self, oid: Oid) -> PathBuf {
        self.dir.join(relative_path(oid))
    }

    pub(super) fn object_size(&self, oid: Oid) -> Option<u64> {
        fs::metadata(self.object_path(oid)).ok().filter(fs::Metadata::is_file).map(|file| file.len())
    }

    /// In order.
    pub(super) fn list_objects(&self, share: &Share) -> Result<Vec<Oid>> {
        let (top, mut oids) = (self.dir.join("objects"), Vec::new());
        for first in names(&top)? {
            for second in names(&top.join(&first))? {
                let found = names(&top.join(&first).join(second))?;
                oids.extend(found.iter().filter_map(|name| Oid::parse(name).ok()).filter(|&oid| share.contains(oid)));
            }
        }
        Ok(oids)
    }

    /// Writes an object to a file of its name in `staging`, and checks it on the way. The outer error is the backup's,
    /// and the inner one the source's.
    pub(super) fn stage_object(
        &self,
        staging: &Path,
        object: Object,
        source: &mut dyn Read,
        progress: &dyn Fn(u64),
    ) -> Result<Result<(), Rejected>> {
        let path = staging.join(object.oid.to_string());
        let mut file = self.writing(File::create(&path))?;
        let copied = verify::copy(object, source, &mut |block| {
            progress(block.len() as u64);
            self.writing(file.write_all(block))
        });
        if let Err(error) = copied {
            self.writing(fs::remove_file(path))?;
            return error.downcast().map(Err);
        }
        sys::start_writeback(&file, 0..object.size);
        self.writing(self.give(&path)).map(Ok)
    }

    /// Moves staged objects into the pool. They become durable first, or a power cut could leave a name without its bytes.
    /// Returns a line for each corrupt file that has made way.
    pub(super) fn publish_objects(&self, staging: &Path, oids: &[Oid]) -> Result<Vec<String>> {
        let mut replaced = Vec::new();
        if oids.is_empty() {
            return Ok(replaced);
        }
        self.sync()?;
        self.writing(oids.iter().try_for_each(|&oid| {
            let target = self.object_path(oid);
            self.create_directories(target.parent().unwrap_or(&target))?;
            // Only a file of the wrong size is copied again.
            if target.symlink_metadata().is_ok() {
                self.set_aside(&target)?;
                replaced.push(format!("the backup's file {} was corrupt, and has been copied again", target.display()));
            }
            fs::rename(staging.join(oid.to_string()), target)
        }))?;
        Ok(replaced)
    }

    fn open_object(&self, oid: Oid) -> Result<Option<(Object, File)>> {
        let path = self.object_path(oid);
        let open = |file: File| io::Result::Ok((Object { oid, size: file.metadata()?.len() }, file));
        match File::open(&path).and_then(open) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some).with_context(|| format!("cannot read {}", path.display())),
        }
    }

    fn is_corrupt(&self, oid: Oid) -> Result<bool> {
        let Some((object, mut file)) = self.open_object(oid)? else { return Ok(false) };
        // A disk that finds a bad checksum gives an error in place of the bytes.
        Ok(verify::copy::<Rejected>(object, &mut file, &mut |_| Ok(())).is_err())
    }

    /// Hashes those of the objects that the pool has, and sets the corrupt ones aside. Returns the faults.
    pub(super) fn check_objects(&self, oids: &[Oid], progress: Progress<'_>) -> Vec<String> {
        let check = |&oid: &Oid| {
            let outcome = self.is_corrupt(oid);
            progress(1, oids.len() as u64);
            match outcome {
                Ok(is_corrupt) => is_corrupt.then(|| self.set_aside_corrupt(&[&self.object_path(oid)])),
                Err(error) => Some(format!("{error:#}")),
            }
        };
        in_parallel(oids, THREADS, check).into_iter().flatten().collect()
    }

    /// Puts an object into a store, if the pool has a valid copy. A corrupt one is set aside. Only the store's faults
    /// are errors, so that one bad file in the backup does not keep the others from being copied.
    pub(super) fn copy_object_to(&self, store: &Store, oid: Oid) -> Result<Copied> {
        let (object, mut file) = match self.open_object(oid) {
            Ok(Some(found)) => found,
            Ok(None) => return Ok(Copied::Absent),
            Err(error) => return Ok(Copied::Faulty(format!("{error:#}"))),
        };
        match store.objects().put(object, &mut file) {
            Ok(()) => Ok(Copied::Done),
            Err(store::Error::Mismatch(_) | store::Error::Incomplete(_) | store::Error::Source(_)) => {
                Ok(Copied::Faulty(self.set_aside_corrupt(&[&self.object_path(oid)])))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Removes the directories that this leaves empty, too.
    pub(super) fn remove_object(&self, oid: Oid) -> Result<()> {
        let path = self.object_path(oid);
        self.writing(fs::remove_file(&path))?;
        let _ = path.ancestors().skip(1).take(2).try_for_each(fs::remove_dir);
        Ok(())
    }
}
