//! The local object store, laid out as git-lfs has it.
//!
//! A download is written into `incomplete/` and renamed only after its size and hash have been checked. So whenever
//! this program is stopped, nothing corrupt is left where git-lfs would use it.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use super::cache::Cache;
use super::links::can_share_bytes;
use super::rename::rename;
use crate::object::{Object, Oid};
use crate::protocol::verify::{self, Rejected};
use crate::text::random_hex;

/// Below this size, keeping a partial transfer costs more than it can save.
pub const MIN_RESUMABLE_SIZE: u64 = 1 << 20;

/// The `lfs` directory of the user's repository.
pub struct LocalObjects {
    /// The `lfs` directory.
    pub directory: PathBuf,
    /// Like git-lfs, a clone does not sync its objects, because the server has them too. A mirror is a backup, and does.
    pub is_durable: bool,
    pub cache: Option<Cache>,
}

/// Why a download could not be stored.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Rejected(#[from] Rejected),
    #[error("cannot write it to the local store: {0}")]
    Write(#[from] io::Error),
}

/// The file that a download goes into.
pub struct Incoming {
    file: File,
    path: PathBuf,
    /// How many bytes an earlier attempt has left in it.
    pub offset: u64,
    is_resumable: bool,
    /// Whether other sessions are downloading at the same time.
    pub is_one_of_many: bool,
}

impl LocalObjects {
    pub fn new(directory: PathBuf) -> Self {
        Self { directory, is_durable: false, cache: None }
    }

    pub fn path(&self, oid: Oid) -> PathBuf {
        self.directory.join("objects").join(oid.fan_out())
    }

    /// Like git-lfs, this trusts a file of the right size.
    pub fn has(&self, object: Object) -> bool {
        fs::metadata(self.path(object.oid)).is_ok_and(|file| file.is_file() && file.len() == object.size)
    }

    pub fn is_cached(&self, object: Object) -> bool {
        self.cached(object).is_some()
    }

    pub fn cached(&self, object: Object) -> Option<PathBuf> {
        self.cache.as_ref()?.find(object)
    }

    /// Stores another's file if it is the object, and shares its bytes where that is possible and safe.
    pub fn adopt(&self, object: Object, file: &Path) -> Result<(), StoreError> {
        let (directory, target) = (self.incomplete(object)?, self.path(object.oid));
        let path = directory.join(format!("{}.{}", object.oid, random_hex::<8>()));
        let check_and_rename = || {
            // The link is judged and not the file, which someone could replace in between.
            if fs::hard_link(file, &path).is_err() || !can_share_bytes(&path, &directory) {
                let _ = fs::remove_file(&path);
                // Some file systems share the blocks of a copy.
                fs::copy(file, &path)?;
                copy_mode(&target, &path, 0o666);
            }
            verify::copy_on_this_thread(object, &mut File::open(&path)?, &mut |_| Ok::<_, Rejected>(()))?;
            target.parent().map_or(Ok(()), fs::create_dir_all)?;
            Ok(rename(&path, &target)?)
        };
        let outcome = check_and_rename();
        // A rename onto another link to the same file leaves both names.
        let _ = fs::remove_file(&path);
        outcome
    }

    /// Makes sure of the directory for files that are not checked yet.
    fn incomplete(&self, object: Object) -> io::Result<PathBuf> {
        let directory = self.directory.join("incomplete");
        if !directory.exists() {
            fs::create_dir_all(&directory)?;
            copy_mode(&self.path(object.oid), &directory, 0o2777);
        }
        Ok(directory)
    }

    /// Opens what an earlier download of the object has left, or a new file.
    pub fn begin(&self, object: Object) -> io::Result<Incoming> {
        let (directory, target) = (self.incomplete(object)?, self.path(object.oid));
        let open = |options: &mut fs::OpenOptions, path: &Path| {
            options.read(true).write(true).open(path).inspect(|_| copy_mode(&target, path, 0o666))
        };
        let path = directory.join(format!("{}.sync", object.oid));
        if object.size >= MIN_RESUMABLE_SIZE {
            let file = open(File::options().create(true), &path)?;
            // Another process may be downloading the same object, or may just have renamed this file to be the object.
            if file.try_lock().is_ok() && !self.has(object) {
                let offset = file.metadata()?.len().min(object.size - 1);
                file.set_len(offset)?;
                return Ok(Incoming { file, path, offset, is_resumable: true, is_one_of_many: false });
            }
        }
        let path = path.with_extension(random_hex::<8>());
        let file = open(File::options().create_new(true), &path)?;
        Ok(Incoming { file, path, offset: 0, is_resumable: false, is_one_of_many: false })
    }

    /// Appends `rest` to the file, and stores it if the whole is the object.
    pub fn finish(&self, object: Object, mut incoming: Incoming, rest: &mut dyn Read) -> Result<(), StoreError> {
        let mut file = &incoming.file;
        let mut to_skip = incoming.offset;
        let copy = if incoming.is_one_of_many { verify::copy_on_this_thread } else { verify::copy };
        // The earlier bytes are read only to be hashed, which leaves the file's position at their end.
        let outcome = copy(object, &mut file.take(incoming.offset).chain(rest), &mut |block| {
            let skipped = to_skip.min(block.len() as u64);
            to_skip -= skipped;
            Ok::<_, StoreError>(file.write_all(&block[skipped as usize..])?)
        });
        // Only a body that broke off is worth keeping, or a whole one that cannot be renamed yet.
        incoming.is_resumable &= matches!(outcome, Ok(()) | Err(StoreError::Rejected(Rejected::Unreadable(_))));
        outcome?;

        let target = self.path(object.oid);
        target.parent().map_or(Ok(()), fs::create_dir_all)?;
        if self.is_durable {
            incoming.file.sync_all()?;
        }
        rename(&incoming.path, &target)?;
        // The name is free now, and another process may create a file there that is not ours to remove.
        incoming.path = PathBuf::new();
        if self.is_durable {
            // Some systems cannot open or sync a directory.
            for directory in target.ancestors().skip(1).take(3) {
                let _ = File::open(directory).and_then(|directory| directory.sync_all());
            }
        }
        Ok(())
    }
}

impl Incoming {
    /// Drops what an earlier attempt has left.
    pub fn restart(&mut self) -> io::Result<()> {
        self.offset = 0;
        self.file.set_len(0)
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        let has_bytes = self.file.metadata().is_ok_and(|metadata| metadata.len() > 0);
        if !(self.is_resumable && has_bytes) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// git-lfs makes an object's directory before it asks for the object, with the mode that `core.sharedRepository` demands.
/// This gives `path` those of its bits that are in `mask`.
fn copy_mode(object: &Path, path: &Path, mask: u32) {
    #[cfg(unix)]
    if let Some(Ok(model)) = object.parent().map(fs::metadata) {
        use std::os::unix::fs::PermissionsExt;
        let _ = fs::set_permissions(path, fs::Permissions::from_mode(model.permissions().mode() & mask));
    }
}
