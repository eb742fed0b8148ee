//! Creating files and directories in a repository: with git's modes, for the repository's owner, and durably.
//!
//! Nothing gets its final name before it has its mode and owner. So a kill at any moment leaves nothing behind that
//! another account cannot use.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD};
use tempfile::NamedTempFile;

use super::layout::{FORMAT_FILE, LOCKS, OBJECTS, UPLOADS, check_reachable, parent};
use crate::config::Storage;
use crate::repo::Repo;
use crate::repo::settings::Sharing;
use crate::store::error::{Error, Result};
use crate::sys;

pub struct Writer {
    git_dir: PathBuf,
    sharing: Sharing,
    /// The user and group that get the files when root writes into another account's repository.
    owner: Option<(u32, u32)>,
    fsync: bool,
}

/// The parent of a directory that may be new. It must be synced before anything is put into that directory.
#[must_use]
pub struct UnsyncedParent<'a>(Option<&'a str>);

impl Writer {
    /// Creates the store's fixed directories, and removes what killed writers left behind.
    pub fn prepare(repo: &Repo, storage: &Storage) -> Result<Self> {
        let sharing = Sharing::of(repo).map_err(|error| Error::Fault(format!("{error:#}")))?;
        let git_dir = fs::metadata(&repo.dir).map_err(|error| Error::io("read the git directory", &error))?;
        let owner = (sys::is_root() && git_dir.uid() != 0).then(|| (git_dir.uid(), git_dir.gid()));
        let writer = Self { git_dir: repo.dir.clone(), sharing, owner, fsync: storage.fsync };

        // The format file is written last, so if it exists, these directories are durable already.
        let mut needs_sync = !writer.git_dir.join(FORMAT_FILE).exists();
        for directory in [OBJECTS, LOCKS, UPLOADS] {
            needs_sync |= writer.create_fixed_directory(directory)?;
        }
        if needs_sync {
            for directory in ["lfs/host", "lfs", ""] {
                writer.sync_directory(directory)?;
            }
        }
        writer.remove_abandoned_files();
        Ok(writer)
    }

    /// Makes sure that the directory exists and is writable. Returns whether it had to be created.
    fn create_fixed_directory(&self, directory: &str) -> Result<bool> {
        let path = self.git_dir.join(directory);
        let outcome = self.create_with_parents(&path).and_then(|is_new| {
            rustix::fs::accessat(CWD, &path, Access::WRITE_OK, AtFlags::EACCESS)?;
            Ok(is_new)
        });
        outcome.map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => Error::ReadOnly(format!(
                "the repository is read-only for this account on the server ({directory}: {error})"
            )),
            _ => explain(&self.git_dir, "make", directory, &error),
        })
    }

    /// Creates a directory below the fixed ones, and makes its name durable.
    pub fn create_directory(&self, directory: &str) -> Result<()> {
        self.sync_parent(self.create_directory_unsynced(directory)?)
    }

    /// Like `create_directory`, but leaves the last sync to the caller.
    ///
    /// Every writer syncs a directory's parent before it puts anything into that directory. So a directory that is not
    /// empty is durable, even if its creator was killed since, and most uploads need not sync the ones above their own.
    pub fn create_directory_unsynced<'a>(&self, directory: &'a str) -> Result<UnsyncedParent<'a>> {
        let path = self.git_dir.join(directory);
        if directory == OBJECTS || has_entries(&path) {
            return Ok(UnsyncedParent(None));
        }
        self.create_directory(parent(directory))?;
        self.create_one(&path).map_err(|error| explain(&self.git_dir, "make", directory, &error))?;
        Ok(UnsyncedParent(Some(parent(directory))))
    }

    /// Creates a directory in `lfs/host` whose content need not survive a crash.
    pub fn create_disposable_directory(&self, directory: &str) -> Result<()> {
        self.create_one(&self.git_dir.join(directory))
            .map_err(|error| explain(&self.git_dir, "make", directory, &error))
    }

    pub fn sync_parent(&self, UnsyncedParent(parent): UnsyncedParent<'_>) -> Result<()> {
        parent.map_or(Ok(()), |parent| self.sync_directory(parent))
    }

    /// Returns whether the directory had to be created.
    fn create_with_parents(&self, path: &Path) -> io::Result<bool> {
        if path.is_dir() || path == self.git_dir {
            return Ok(false);
        }
        if let Some(parent) = path.parent() {
            self.create_with_parents(parent)?;
        }
        self.create_one(path)?;
        Ok(true)
    }

    /// Succeeds also if another writer creates the same directory at the same moment.
    fn create_one(&self, path: &Path) -> io::Result<()> {
        let outcome = if self.sharing == Sharing::Umask && self.owner.is_none() {
            fs::create_dir(path)
        } else if path.is_dir() {
            Ok(())
        } else {
            self.create_under_temporary_name(path)
        };
        outcome.or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) })
    }

    fn create_under_temporary_name(&self, path: &Path) -> io::Result<()> {
        let parent = path.parent().unwrap_or(path);
        let temporary = tempfile::Builder::new().permissions(Permissions::from_mode(0o777)).tempdir_in(parent)?;
        self.set_owner_and_mode(&File::open(temporary.path())?)?;
        sys::rename_directory(temporary.path(), path)
    }

    fn set_owner_and_mode(&self, file: &File) -> io::Result<()> {
        if let Some((uid, gid)) = self.owner {
            fchown(file, Some(uid), Some(gid))?;
        }
        if self.sharing != Sharing::Umask {
            let metadata = file.metadata()?;
            let mode = self.sharing.adjust(metadata.mode() & 0o7777, metadata.is_dir());
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        Ok(())
    }

    /// A new file that is removed when it is dropped. Its flock shows other processes that its writer is alive.
    pub fn temporary_file(&self) -> Result<NamedTempFile> {
        let attempt = || -> io::Result<Option<NamedTempFile>> {
            let mut builder = tempfile::Builder::new();
            builder.prefix("").rand_bytes(16).permissions(Permissions::from_mode(0o666));
            let temporary = builder.tempfile_in(self.git_dir.join(UPLOADS))?;
            self.set_owner_and_mode(temporary.as_file())?;
            fs2::FileExt::lock_exclusive(temporary.as_file())?;
            // Until it was locked, another process could take it for abandoned and remove it.
            let still_exists = temporary.as_file().metadata()?.nlink() > 0;
            Ok(still_exists.then_some(temporary))
        };
        loop {
            if let Some(temporary) = attempt().map_err(|error| explain(&self.git_dir, "write in", UPLOADS, &error))? {
                return Ok(temporary);
            }
        }
    }

    /// Removes the temporary files on which nobody holds a flock any more.
    fn remove_abandoned_files(&self) {
        for entry in fs::read_dir(self.git_dir.join(UPLOADS)).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_file())
                && let Ok(file) = File::open(entry.path())
                && fs2::FileExt::try_lock_shared(&file).is_ok()
            {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    /// Gives a file new content, atomically and durably.
    pub fn replace(&self, file: &str, bytes: &[u8]) -> Result<()> {
        self.publish(file, bytes)?;
        self.sync_directory(parent(file))
    }

    /// Like `replace`, but without the directory's sync. The returned file keeps its flock until it is dropped.
    pub fn publish(&self, file: &str, bytes: &[u8]) -> Result<File> {
        let failed = |error: io::Error| Error::io(&format!("write {file}"), &error);
        let temporary = self.temporary_file()?;
        temporary.as_file().write_all_at(bytes, 0).map_err(failed)?;
        self.sync(temporary.as_file()).map_err(failed)?;
        temporary.persist(self.git_dir.join(file)).map_err(|refused| failed(refused.error))
    }

    /// Makes sure that a file is gone. The caller syncs its directory.
    pub fn remove(&self, file: &str) -> Result<()> {
        remove(&self.git_dir, file)
    }

    /// Opens a file that exists only to be locked, and that is therefore never replaced.
    pub fn open_for_flock(&self, file: &str) -> Result<File> {
        let path = self.git_dir.join(file);
        let open = || File::options().read(true).write(true).open(&path);
        let mut opened = open();
        if opened.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            // If another writer creates it first, this fails and the second open works all the same.
            let _ = self.temporary_file()?.persist_noclobber(&path);
            opened = open();
        }
        opened.map_err(|error| Error::io(&format!("open {file}"), &error))
    }

    pub fn sync(&self, file: &File) -> io::Result<()> {
        if self.fsync { file.sync_all() } else { Ok(()) }
    }

    pub fn sync_directory(&self, directory: &str) -> Result<()> {
        if !self.fsync {
            return Ok(());
        }
        let outcome = File::open(self.git_dir.join(directory)).and_then(|opened| opened.sync_all());
        outcome.map_err(|error| Error::io(&format!("sync the directory {directory}"), &error))
    }
}

/// Like `Writer::remove`, for when a full disk may have no room to prepare a writer.
pub fn remove(git_dir: &Path, file: &str) -> Result<()> {
    match fs::remove_file(git_dir.join(file)) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::io(&format!("remove {file}"), &error)),
        _ => Ok(()),
    }
}

/// The error for a failed write, with a dangling link as the cause if there is one.
fn explain(git_dir: &Path, verb: &str, path: &str, error: &io::Error) -> Error {
    check_reachable(git_dir, path).err().unwrap_or_else(|| Error::io(&format!("{verb} {path}"), error))
}

fn has_entries(directory: &Path) -> bool {
    let Ok(metadata) = fs::metadata(directory) else { return false };
    // Most file systems count subdirectories among a directory's links, which is cheaper to ask for than its entries.
    let has_subdirectory = metadata.is_dir() && metadata.nlink() > 2;
    has_subdirectory || fs::read_dir(directory).is_ok_and(|mut entries| entries.next().is_some())
}
