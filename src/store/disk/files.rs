//! Making files and folders in a repository: with git's modes, for the repository's owner, and durably.
//!
//! Nothing gets its name before it has its mode and owner, so a kill at any moment leaves nothing that
//! another account cannot use.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD};
use tempfile::NamedTempFile;

use super::{FORMAT_FILE, LOCKS, OBJECTS, UPLOADS};
use crate::repo::Repo;
use crate::repo::settings::Sharing;
use crate::store::error::{Error, Result};
use crate::sys;

pub struct Files {
    dir: PathBuf,
    sharing: Sharing,
    /// Whom root gives its files to.
    owner: Option<(u32, u32)>,
    fsync: bool,
}

/// The folder that must be synced before a new one in it is used.
#[must_use]
pub struct Unsettled<'a>(Option<&'a str>);

impl Files {
    /// Makes the store's fixed folders, and removes what killed writers left.
    pub fn prepare(repo: &Repo, fsync: bool) -> Result<Self> {
        let sharing = Sharing::of(repo).map_err(|error| Error::Fault(format!("{error:#}")))?;
        let top = fs::metadata(&repo.dir).map_err(|error| Error::io("read the git directory", &error))?;
        let owner = (sys::is_root() && top.uid() != 0).then(|| (top.uid(), top.gid()));
        let files = Self { dir: repo.dir.clone(), sharing, owner, fsync };
        // The format file comes last, so where it stands these folders are already on the disk.
        let mut fresh = !files.dir.join(FORMAT_FILE).exists();
        for folder in [OBJECTS, LOCKS, UPLOADS] {
            let path = files.dir.join(folder);
            let writable = || Ok(rustix::fs::accessat(CWD, &path, Access::WRITE_OK, AtFlags::EACCESS)?);
            let made = files.make_path(&path).and_then(|made| writable().map(|()| made));
            fresh |= made.map_err(|error| match error.kind() {
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => Error::ReadOnly(format!(
                    "the repository is read-only for this account on the server ({folder}: {error})"
                )),
                _ => explain(&files.dir, "make", folder, &error),
            })?;
        }
        if fresh {
            ["lfs/host", "lfs", ""].into_iter().try_for_each(|folder| files.sync_folder(folder))?;
        }
        files.sweep();
        Ok(files)
    }

    /// Makes a folder below the fixed ones. Nothing may be put into it before `settle`.
    ///
    /// So a folder that holds anything is on the disk, whoever made it and even if they were killed since,
    /// and most writers need not sync the folders above their own.
    pub fn make_folder<'a>(&self, folder: &'a str) -> Result<Unsettled<'a>> {
        let path = self.dir.join(folder);
        if folder == OBJECTS || holds_anything(&path) {
            return Ok(Unsettled(None));
        }
        self.settle(self.make_folder(parent(folder))?)?;
        self.make(&path).map_err(|error| explain(&self.dir, "make", folder, &error))?;
        Ok(Unsettled(Some(parent(folder))))
    }

    pub fn settle(&self, Unsettled(parent): Unsettled<'_>) -> Result<()> {
        parent.map_or(Ok(()), |parent| self.sync_folder(parent))
    }

    fn make_path(&self, path: &Path) -> io::Result<bool> {
        let Some(parent) = path.parent().filter(|_| !path.is_dir() && path != self.dir) else { return Ok(false) };
        self.make_path(parent)?;
        self.make(path).map(|()| true)
    }

    /// Another writer may be making the same folder.
    fn make(&self, path: &Path) -> io::Result<()> {
        let made = if self.sharing == Sharing::Umask && self.owner.is_none() {
            fs::create_dir(path)
        } else if path.is_dir() {
            Ok(())
        } else {
            let parent = path.parent().unwrap_or(path);
            tempfile::Builder::new().permissions(Permissions::from_mode(0o777)).tempdir_in(parent).and_then(|aside| {
                self.adjust(&File::open(aside.path())?)?;
                sys::rename_folder(aside.path(), path)
            })
        };
        made.or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) })
    }

    fn adjust(&self, file: &File) -> io::Result<()> {
        if let Some((uid, gid)) = self.owner {
            fchown(file, Some(uid), Some(gid))?;
        }
        if self.sharing != Sharing::Umask {
            let made = file.metadata()?;
            file.set_permissions(Permissions::from_mode(self.sharing.adjust(made.mode() & 0o7777, made.is_dir())))?;
        }
        Ok(())
    }

    /// A new file that is removed when dropped. Its flock tells `sweep` that the writer lives.
    pub fn aside(&self) -> Result<NamedTempFile> {
        let attempt = || -> io::Result<Option<NamedTempFile>> {
            let mut builder = tempfile::Builder::new();
            builder.prefix("").rand_bytes(16).permissions(Permissions::from_mode(0o666));
            let aside = builder.tempfile_in(self.dir.join(UPLOADS))?;
            self.adjust(aside.as_file())?;
            fs2::FileExt::lock_exclusive(aside.as_file())?;
            // A sweep may have come between the making and the locking.
            Ok((aside.as_file().metadata()?.nlink() > 0).then_some(aside))
        };
        loop {
            if let Some(aside) = attempt().map_err(|error| explain(&self.dir, "write in", UPLOADS, &error))? {
                return Ok(aside);
            }
        }
    }

    fn sweep(&self) {
        for entry in fs::read_dir(self.dir.join(UPLOADS)).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_file())
                && let Ok(file) = File::open(entry.path())
                && fs2::FileExt::try_lock_shared(&file).is_ok()
            {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    /// Gives a file new content in one step, and syncs it and its folder.
    pub fn replace(&self, file: &str, bytes: &[u8]) -> Result<()> {
        self.publish(file, bytes)?;
        self.sync_folder(parent(file))
    }

    /// `replace` without the folder's sync. The file stays locked for as long as the result lives.
    pub fn publish(&self, file: &str, bytes: &[u8]) -> Result<File> {
        let aside = self.aside()?;
        let written = aside.as_file().write_all_at(bytes, 0).and_then(|()| self.sync(aside.as_file()));
        written
            .and_then(|()| Ok(aside.persist(self.dir.join(file))?))
            .map_err(|error| Error::io(&format!("write {file}"), &error))
    }

    /// Makes sure that a file is gone. The caller syncs its folder.
    pub fn remove(&self, file: &str) -> Result<()> {
        match fs::remove_file(self.dir.join(file)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::io(&format!("remove {file}"), &error)),
            _ => Ok(()),
        }
    }

    /// Opens a file that exists only to be locked, and that is therefore never replaced.
    pub fn open_for_flock(&self, file: &str) -> Result<File> {
        let path = self.dir.join(file);
        let open = || File::options().read(true).write(true).open(&path);
        let mut opened = open();
        if opened.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            // If another writer made it first, the opening works all the same.
            drop(self.aside()?.persist_noclobber(&path));
            opened = open();
        }
        opened.map_err(|error| Error::io(&format!("open {file}"), &error))
    }

    pub fn sync(&self, file: &File) -> io::Result<()> {
        if self.fsync { file.sync_all() } else { Ok(()) }
    }

    pub fn sync_folder(&self, folder: &str) -> Result<()> {
        if !self.fsync {
            return Ok(());
        }
        let synced = File::open(self.dir.join(folder)).and_then(|folder| folder.sync_all());
        synced.map_err(|error| Error::io(&format!("sync the folder {folder}"), &error))
    }
}

/// Fails if `path` is missing only because it leads through a dangling link, as to a disk that is not mounted.
pub fn check_reachable(git_dir: &Path, path: &str) -> Result<()> {
    let mut path = path;
    while !path.is_empty() {
        match fs::symlink_metadata(git_dir.join(path)) {
            Ok(found) if found.is_symlink() && !git_dir.join(path).exists() => {
                let cause = format!("the store cannot be reached, because {path} is a link whose target is missing");
                return Err(Error::Fault(format!("{cause}; ask the administrator whether its disk is mounted")));
            }
            Ok(_) => return Ok(()),
            Err(_) => path = parent(path),
        }
    }
    if !git_dir.is_dir() {
        return Err(Error::Fault("the store cannot be reached, because the repository is gone".into()));
    }
    Ok(())
}

/// The error for a failed write, with a dangling link as the cause if there is one.
fn explain(git_dir: &Path, verb: &str, path: &str, error: &io::Error) -> Error {
    check_reachable(git_dir, path).err().unwrap_or_else(|| Error::io(&format!("{verb} {path}"), error))
}

fn holds_anything(folder: &Path) -> bool {
    let has_entry = || fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some());
    // Most file systems count a folder's subfolders among its links, which is cheaper to ask than its entries.
    fs::metadata(folder).is_ok_and(|found| found.is_dir() && (found.nlink() > 2 || has_entry()))
}

pub fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}
