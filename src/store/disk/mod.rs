//! The store inside a git directory. Paths here are relative to it.
//!
//! Writers put a file aside, sync it, rename it and sync its folder. Readers take no lock and write nothing.

mod files;
mod flock;
pub mod legacy;
mod locks;
mod objects;
mod operation;
mod upkeep;

use std::io::Read;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::{fs, io};

use self::files::Files;
use super::entry::{Area, Content, Entry};
use super::error::{Error, Result};
use super::locks::Lock;
use super::operation::{Held, Operation};
use super::{Backend, FORMAT, check_format, shard};
use crate::config::Storage;
use crate::object::{Object, Oid};
use crate::repo::Repo;
use crate::text::decimal;

const OBJECTS: &str = "lfs/objects";
const FORMAT_FILE: &str = "lfs/host/format";
const LOCATION: &str = "lfs/host/location";
const LOCKS: &str = "lfs/host/locks";
const UPLOADS: &str = "lfs/host/uploads";

pub struct Disk {
    repo: Repo,
    storage: Storage,
    files: OnceLock<Files>,
    /// Set while this process has the operation lock, which does not keep its own writes out.
    holding: AtomicBool,
    has_uploaded: AtomicBool,
}

impl Disk {
    pub fn open(repo: &Repo, storage: &Storage) -> Result<Self> {
        let disk = Self {
            repo: repo.clone(),
            storage: storage.clone(),
            files: OnceLock::new(),
            holding: false.into(),
            has_uploaded: false.into(),
        };
        if let Some(bytes) = disk.read(FORMAT_FILE)? {
            let damaged =
                || Error::Fault(format!("{FORMAT_FILE} is damaged: it should hold a number, such as {FORMAT}"));
            check_format(decimal(String::from_utf8_lossy(&bytes).trim()).ok_or_else(damaged)?)?;
        }
        Ok(disk)
    }

    /// The S3 URL under which the data is kept, if it is not kept here.
    pub fn location(&self) -> Result<Option<String>> {
        Ok(self.read(LOCATION)?.map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned()))
    }

    pub fn set_location(&self, url: Option<&str>) -> Result<()> {
        let files = self.files()?;
        let Some(url) = url else {
            files.remove(LOCATION)?;
            return files.sync_folder(files::parent(LOCATION));
        };
        files.replace(LOCATION, format!("{url}\n").as_bytes())
    }

    pub fn check_location(&self) -> Result<()> {
        let cure = "set storage.url and try again, or run 'git-lfs-host migrate REPO --to disk'";
        self.location()?.map_or(Ok(()), |_| Err(Error::Fault(format!("this repository's LFS data is in S3; {cure}"))))
    }

    /// The means to write. The first call lays the store out and clears up after killed writers.
    fn files(&self) -> Result<&Files> {
        if let Some(files) = self.files.get() {
            return Ok(files);
        }
        let files = Files::prepare(&self.repo, self.storage.fsync)?;
        if !self.repo.dir.join(FORMAT_FILE).exists() {
            files.replace(FORMAT_FILE, format!("{FORMAT}\n").as_bytes())?;
        }
        Ok(self.files.get_or_init(|| files))
    }

    fn read(&self, file: &str) -> Result<Option<Vec<u8>>> {
        self.if_there(file, fs::read(self.repo.dir.join(file)))
    }

    /// Tells a file that is absent from one that cannot be read or reached.
    fn if_there<T>(&self, file: &str, result: io::Result<T>) -> Result<Option<T>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                files::check_reachable(&self.repo.dir, file).map(|()| None)
            }
            Err(error) => Err(Error::io(&format!("read {file}"), &error)),
        }
    }

    /// The names in a folder; none if it does not exist.
    fn names(&self, folder: &str) -> Result<Vec<String>> {
        let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
        let names = fs::read_dir(self.repo.dir.join(folder)).and_then(|entries| entries.map(name).collect());
        Ok(self.if_there(folder, names)?.unwrap_or_default())
    }
}

impl Backend for Disk {
    fn stat(&self, oids: &[Oid]) -> Result<Vec<Option<Entry>>> {
        oids.iter().map(|&oid| objects::stat(self, oid)).collect()
    }

    fn claim(&self, objects: &[Object]) -> Result<Vec<bool>> {
        objects::claim(self, objects)
    }

    fn check_room(&self, bytes: u64) -> Result<()> {
        objects::check_room(self, bytes)
    }

    fn put(&self, object: Object, body: &mut dyn Read) -> Result<()> {
        objects::put(self, object, body)
    }

    fn get(&self, oid: Oid, offset: u64) -> Result<Option<Content>> {
        objects::get(self, oid, offset)
    }

    fn read_shards(&self, shards: &shard::Selection, visit: &mut dyn FnMut(Vec<Lock>) -> bool) -> Result<()> {
        locks::read(self, shards, visit)
    }

    fn update_shard(&self, shard: u8, change: &mut dyn FnMut(&mut Vec<Lock>) -> bool) -> Result<()> {
        let _gate = operation::pass(self)?;
        locks::update(self, shard, change)
    }

    fn operation(&self) -> Result<Option<Operation>> {
        operation::current(self)
    }

    fn begin(&self, operation: &Operation) -> Result<Box<dyn Held + '_>> {
        operation::begin(self, operation)
    }

    fn force_off(&self, operation: &Operation) -> Result<()> {
        operation::force_off(self, operation)
    }

    fn entries(&self, area: Area) -> Result<Vec<Entry>> {
        upkeep::entries(self, area)
    }

    fn shift(&self, entries: &[Entry], from: Area, to: Area) -> Result<()> {
        upkeep::shift(self, entries, from, to)
    }

    fn delete(&self, entries: &[Entry], area: Area) -> Result<()> {
        upkeep::delete(self, entries, area)
    }

    fn free_space(&self) -> Result<Option<u64>> {
        objects::free_space(self).map(Some)
    }
}
