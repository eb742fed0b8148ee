//! A backup's directory: its format number, its lock, and writing in it.

use std::fs::{self, DirBuilder, File, Metadata, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, lchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::durable;
use crate::repo::{BACKUP_MARKER, Root};
use crate::sys;
use crate::text::decimal;
use crate::upkeep::catalog::remove;

const FORMAT: u64 = 1;

/// An empty file, on which a writer holds an exclusive flock and a reader a shared one.
const LOCK: &str = "lock";
const TEMPORARY: &str = "tmp";
/// Corrupt files that were taken out of a pool. Only the administrator deletes them.
pub(super) const DAMAGED: &str = "damaged";

/// A callback for when we must wait for another run.
pub type Waiting<'a> = &'a dyn Fn();

/// A failure to write in the backup. Unlike a fault of one repository, this ends the run.
#[derive(Debug, thiserror::Error)]
#[error("cannot write in the backup {}: {cause}", .directory.display())]
struct WriteError {
    directory: PathBuf,
    cause: io::Error,
}

/// Makes a `WriteError` the outer error, and any other the inner one.
pub(super) fn lift_write_error<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(error) if error.is::<WriteError>() => Err(error),
        outcome => Ok(outcome),
    }
}

/// An open backup.
pub struct Backup {
    /// The real path.
    pub dir: PathBuf,
    /// Of the directory, whose owner gets all that root creates.
    pub(super) owner: Metadata,
    flock: Option<File>,
}

impl Backup {
    pub fn exists(dir: &Path) -> bool {
        dir.join(BACKUP_MARKER).symlink_metadata().is_ok()
    }

    /// Takes no lock, so a writer may drop what the caller is reading.
    pub fn open_unlocked(dir: &Path) -> Result<Self> {
        let shown = dir.display();
        let text = match fs::read_to_string(dir.join(BACKUP_MARKER)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                refuse_copy_of_root(dir)?;
                bail!("there is no backup in {shown}; is its disk mounted?")
            }
            text => text.with_context(|| format!("cannot read the backup {shown}"))?,
        };
        let format = decimal(text.trim_ascii_end()).filter(|&format| format > 0);
        let format = format.with_context(|| format!("{shown}/{BACKUP_MARKER} is damaged: it should hold {FORMAT}"))?;
        ensure!(
            format <= FORMAT,
            "the backup {shown} has format {format}, newer than format {FORMAT} that this program knows; upgrade git-lfs-host"
        );
        Ok(Self { dir: fs::canonicalize(dir)?, owner: fs::metadata(dir)?, flock: None })
    }

    /// Writes nothing, so it works on a read-only disk too.
    pub fn open_to_read(dir: &Path, waiting: Waiting<'_>) -> Result<Self> {
        let mut backup = Self::open_unlocked(dir)?;
        backup.flock = File::open(backup.dir.join(LOCK)).ok();
        if let Some(file) = &backup.flock
            && let Err(TryLockError::WouldBlock) = file.try_lock_shared()
        {
            waiting();
            file.lock_shared()?;
        }
        Ok(backup)
    }

    /// Removes what an interrupted writer has left.
    pub fn open_to_write(dir: &Path, waiting: Waiting<'_>) -> Result<Self> {
        let mut backup = Self::open_unlocked(dir)?;
        let path = backup.dir.join(LOCK);
        let file = backup.writing(File::options().append(true).create(true).open(&path))?;
        backup.writing(backup.give(&path))?;
        if file.try_lock().is_err() {
            waiting();
            file.lock().with_context(|| format!("cannot lock {}", path.display()))?;
        }
        backup.flock = Some(file);
        backup.clear_temporary()?;
        Ok(backup)
    }

    /// Makes a new backup in a directory that is empty or missing. `root` is the metadata of the host's root.
    pub(super) fn create(dir: &Path, root: &Metadata) -> Result<()> {
        let (shown, parent) = (dir.display(), dir.parent().unwrap_or(dir));
        ensure!(
            parent.is_dir(),
            "{} does not exist; make it, or mount its disk. A backup is a local directory",
            parent.display()
        );
        ensure!(!dir.is_symlink() || dir.exists(), "{shown} is a link whose target is missing; is its disk mounted?");
        match DirBuilder::new().mode(0o700).create(dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            // The nightly run, as the serving account, must be able to go on with a backup that root has begun.
            Ok(()) if can_reach(root.uid(), parent) => sys::give_tree(dir, root)?,
            outcome => outcome.with_context(|| format!("cannot make {shown}"))?,
        }
        // Another run may be making it at this moment.
        if !is_empty(dir) && !Self::exists(dir) {
            refuse_copy_of_root(dir)?;
            bail!("{shown} is neither empty nor a backup; name a new directory");
        }
        let write = || {
            durable::write(&dir.join(BACKUP_MARKER), format!("{FORMAT}\n"))?;
            durable::sync_directory(parent)
        };
        write().with_context(|| format!("cannot write in {shown}"))
    }

    pub fn free_space(&self) -> Option<u64> {
        fs2::available_space(&self.dir).ok()
    }

    pub(super) fn writing<T>(&self, outcome: io::Result<T>) -> Result<T> {
        Ok(outcome.map_err(|cause| WriteError { directory: self.dir.clone(), cause })?)
    }

    /// If we are root, gives something that we have made to the backup's owner.
    pub(super) fn give(&self, path: &Path) -> io::Result<()> {
        if self.owner.uid() == 0 || !sys::is_root() {
            return Ok(());
        }
        lchown(path, Some(self.owner.uid()), Some(self.owner.gid()))
    }

    /// Makes a directory and those above it. A backup has every repository, so only its owner may look into it.
    pub(super) fn create_directories(&self, path: &Path) -> io::Result<()> {
        match DirBuilder::new().mode(0o700).create(path) {
            Ok(()) => self.give(path),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            Err(error) if error.kind() == ErrorKind::NotFound && path != self.dir => {
                self.create_directories(path.parent().unwrap_or(&self.dir))?;
                self.create_directories(path)
            }
            Err(error) => Err(error),
        }
    }

    /// A directory in `tmp/`, for a writer.
    pub(super) fn temporary(&self, name: &str) -> Result<PathBuf> {
        let path = self.dir.join(TEMPORARY).join(name);
        self.writing(self.create_directories(&path)).map(|()| path)
    }

    pub(super) fn clear_temporary(&self) -> Result<()> {
        remove(&self.dir.join(TEMPORARY))
    }

    /// Moves a corrupt file to the same path below `damaged/`, so that the next backup can put a good one in its place.
    pub(super) fn set_aside(&self, file: &Path) -> io::Result<()> {
        let target = self.dir.join(DAMAGED).join(file.strip_prefix(&self.dir).unwrap_or(file));
        self.create_directories(target.parent().unwrap_or(&target))?;
        fs::rename(file, target)
    }

    /// Sets aside a corrupt file and those that belong to it, if we may write here. Returns the line that reports it.
    pub(super) fn set_aside_corrupt(&self, files: &[&Path]) -> String {
        let next = match files.iter().filter(|file| file.exists()).try_for_each(|file| self.set_aside(file)) {
            Ok(()) => {
                format!("it was moved to {DAMAGED}/, and the next backup copies it again if the host still has it")
            }
            Err(error) => format!("it cannot be set aside: {error}"),
        };
        format!("the backup's file {} is corrupt; {next}", files[0].display())
    }

    /// Makes all that has been written durable.
    pub(super) fn sync(&self) -> Result<()> {
        self.writing(sys::sync_file_system(&self.dir))
    }
}

/// Whether a directory has nothing but what a new file system or an interrupted first run leaves there.
pub fn is_empty(dir: &Path) -> bool {
    let is_ignored = |name: &str| name == "lost+found" || name.starts_with('.');
    let entries = fs::read_dir(dir);
    entries.is_ok_and(|entries| entries.flatten().all(|entry| is_ignored(&entry.file_name().to_string_lossy())))
}

/// The names in a directory, in order, or none if it does not exist.
pub(super) fn names(directory: &Path) -> Result<Vec<String>> {
    let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
    let mut names = match fs::read_dir(directory).and_then(|entries| entries.map(name).collect()) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Vec::new(),
        names => names.with_context(|| format!("cannot list {}", directory.display()))?,
    };
    names.sort();
    Ok(names)
}

fn can_reach(uid: u32, directory: &Path) -> bool {
    let is_open = |found: Metadata| found.uid() == uid || found.mode() & 0o001 != 0;
    fs::canonicalize(directory).is_ok_and(|path| path.ancestors().all(|path| fs::metadata(path).is_ok_and(is_open)))
}

fn refuse_copy_of_root(dir: &Path) -> Result<()> {
    ensure!(
        Root::Within(dir.to_owned()).list().unwrap_or_default().is_empty(),
        "{} holds plain repositories, not snapshots; if the script of an earlier manual made it, see \
         \"A backup made with rsync\" in docs/backup.md",
        dir.display()
    );
    Ok(())
}
