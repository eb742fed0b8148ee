//! A stored object as a listing shows it, and its content.

use std::fs::File;
use std::io::{self, Read};

use jiff::Timestamp;

use crate::object::{Object, Oid};

/// A file in one of the store's areas.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub oid: Oid,
    pub size: u64,
    /// When it entered its area, or was last claimed.
    pub modified: Timestamp,
}

impl Entry {
    pub fn object(&self) -> Object {
        Object { oid: self.oid, size: self.size }
    }
}

/// A directory of the store that holds entries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Area {
    /// The objects that clients can download.
    Objects,
    /// Objects that gc has removed, and that can still be restored.
    Trash,
    /// Corrupt objects that `fsck --repair` has removed.
    Quarantine,
    /// Empty files that record a claim on an object whose own modification time cannot be changed.
    Claims,
}

impl Area {
    /// Relative to the `lfs` directory, or to the repository's prefix in S3.
    pub(super) fn directory(self) -> &'static str {
        match self {
            Self::Objects => "objects",
            Self::Trash => "host/trash",
            Self::Quarantine => "host/damaged",
            Self::Claims => "host/claims",
        }
    }

    /// A rename keeps a file's modification time, so the trash and the quarantine put the time into the name.
    pub(super) fn path(self, entry: &Entry) -> String {
        let name = match self {
            Self::Objects => entry.oid.fan_out(),
            Self::Trash | Self::Quarantine => format!("{}.{}", entry.oid, entry.modified.as_second()),
            Self::Claims => entry.oid.to_string(),
        };
        format!("{}/{name}", self.directory())
    }

    /// The inverse of `path`. Returns `None` for a file that we did not create, which is then left alone.
    pub(super) fn parse_entry(self, path: &str, size: u64, modified: Timestamp) -> Option<Entry> {
        let name = path.rsplit('/').next()?;
        let (oid, modified) = match name.split_once('.') {
            Some((oid, seconds)) => (oid, Timestamp::from_second(seconds.parse().ok()?).ok()?),
            None => (name, modified),
        };
        let entry = Entry { oid: Oid::parse(oid).ok()?, size, modified };
        (self.path(&entry) == path).then_some(entry)
    }
}

/// An object that is open for reading.
pub struct Content {
    /// The size of the whole object, wherever reading starts.
    pub size: u64,
    pub reader: Reader,
}

/// The bytes of an object. Files are kept apart from other streams so that a front end can use `sendfile` on them.
pub enum Reader {
    File(File),
    Stream(Box<dyn Read + Send>),
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::File(file) => file.read(buffer),
            Self::Stream(stream) => stream.read(buffer),
        }
    }
}

/// Names the cause when a reader ends before the size that it promised.
pub fn explain_short_read(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("the stored object shrank while it was being sent"),
        _ => error,
    }
}
