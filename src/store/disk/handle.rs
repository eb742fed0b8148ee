//! An open store on disk, and the reads that all its roles share.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::{fs, io};

use jiff::Timestamp;

use super::layout::{FORMAT_FILE, ID, LOCATION, check_reachable, parent};
use super::writer::Writer;
use crate::config::Storage;
use crate::repo::Repo;
use crate::store::backend::{FORMAT, check_format};
use crate::store::error::{Error, Result};
use crate::text::{decimal, random_hex};

/// The `lfs` directory of one repository.
pub struct Disk {
    repo: Repo,
    pub(super) storage: Storage,
    writer: OnceLock<Writer>,
    /// Set while this process holds the operation lock, which does not block its own writes.
    pub(super) holds_operation_lock: AtomicBool,
    pub(super) has_uploaded: AtomicBool,
}

impl Disk {
    /// Unlike `open`, this reads nothing, so the repository need not exist.
    pub fn at(repo: &Repo, storage: &Storage) -> Self {
        Self {
            repo: repo.clone(),
            storage: storage.clone(),
            writer: OnceLock::new(),
            holds_operation_lock: false.into(),
            has_uploaded: false.into(),
        }
    }

    pub fn open(repo: &Repo, storage: &Storage) -> Result<Self> {
        let disk = Self::at(repo, storage);
        if let Some(text) = disk.read_trimmed(FORMAT_FILE)? {
            let format = decimal(&text).ok_or_else(|| {
                Error::Fault(format!("{FORMAT_FILE} is damaged: it should hold a number, such as {FORMAT}"))
            })?;
            check_format(format)?;
        }
        Ok(disk)
    }

    /// What tells a store from one that was begun in its place. It is empty for a store that claims to be no new one, and
    /// `None` before the first write.
    pub fn id(&self) -> Result<Option<String>> {
        match self.read_trimmed(ID)? {
            Some(id) => Ok(Some(id)),
            None => Ok(self.metadata(FORMAT_FILE)?.map(|_| String::new())),
        }
    }

    /// For a store that an administrator has restored, repaired, forked or imported, and that is no sign of a loss.
    pub fn remove_id(&self) -> Result<()> {
        self.remove_durably(ID)
    }

    /// The S3 URL under which the data is kept, if it is not kept here.
    pub fn location(&self) -> Result<Option<String>> {
        self.read_trimmed(LOCATION)
    }

    pub fn set_location(&self, url: Option<&str>) -> Result<()> {
        match url {
            Some(url) => self.writer()?.replace(LOCATION, format!("{url}\n").as_bytes()),
            None => self.remove_durably(LOCATION),
        }
    }

    /// Fails if the data has been migrated to S3.
    pub fn check_location(&self) -> Result<()> {
        if self.location()?.is_some() {
            let fix = "set storage.url and try again, or run 'git-lfs-host migrate REPO --to disk'";
            return Err(Error::Fault(format!("this repository's LFS data is in S3; {fix}")));
        }
        Ok(())
    }

    pub(super) fn absolute(&self, path: &str) -> PathBuf {
        self.repo.dir.join(path)
    }

    /// The first call creates the store's directories and removes what killed writers left behind.
    pub(super) fn writer(&self) -> Result<&Writer> {
        if let Some(writer) = self.writer.get() {
            return Ok(writer);
        }
        let writer = Writer::prepare(&self.repo, &self.storage)?;
        if !self.absolute(FORMAT_FILE).exists() {
            if !self.absolute(ID).exists() {
                writer.publish(ID, format!("{}\n", random_hex::<8>()).as_bytes())?;
            }
            writer.replace(FORMAT_FILE, format!("{FORMAT}\n").as_bytes())?;
        }
        Ok(self.writer.get_or_init(|| writer))
    }

    fn remove_durably(&self, file: &str) -> Result<()> {
        let writer = self.writer()?;
        writer.remove(file)?;
        writer.sync_directory(parent(file))
    }

    fn read_trimmed(&self, file: &str) -> Result<Option<String>> {
        Ok(self.read(file)?.map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned()))
    }

    pub(super) fn read(&self, file: &str) -> Result<Option<Vec<u8>>> {
        self.if_exists(file, fs::read(self.absolute(file)))
    }

    pub(super) fn metadata(&self, path: &str) -> Result<Option<fs::Metadata>> {
        self.if_exists(path, fs::metadata(self.absolute(path)))
    }

    /// The size and modification time of a regular file.
    pub(super) fn size_and_time(&self, file: &str) -> Result<Option<(u64, Timestamp)>> {
        let Some(metadata) = self.metadata(file)?.filter(fs::Metadata::is_file) else { return Ok(None) };
        let modified = Timestamp::new(metadata.mtime(), metadata.mtime_nsec() as i32).unwrap_or(Timestamp::MAX);
        Ok(Some((metadata.len(), modified)))
    }

    /// The names in a directory, or none if it does not exist.
    pub(super) fn names(&self, directory: &str) -> Result<Vec<String>> {
        let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
        let names = fs::read_dir(self.absolute(directory)).and_then(|entries| entries.map(name).collect());
        Ok(self.if_exists(directory, names)?.unwrap_or_default())
    }

    /// Distinguishes a file that is absent from one that cannot be read or reached.
    pub(super) fn if_exists<T>(&self, path: &str, result: io::Result<T>) -> Result<Option<T>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                check_reachable(&self.repo.dir, path)?;
                Ok(None)
            }
            Err(error) => Err(Error::io(&format!("read {path}"), &error)),
        }
    }

    pub(super) fn available_space(&self) -> Result<u64> {
        // `lfs` may be a link to another disk, or may not exist yet.
        let free = fs2::available_space(self.absolute("lfs")).or_else(|_| fs2::available_space(&self.repo.dir));
        free.map_err(|error| Error::io("find its free space", &error))
    }
}
