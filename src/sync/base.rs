//! The base of a delta that is being downloaded.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use super::objects::LocalObjects;
use super::progress::Progress;
use crate::object::Object;
use crate::protocol::Signature;

/// A reference to this reads it.
pub struct LocalBase<'a> {
    file: File,
    size: u64,
    /// Is set if the file is the cache's, to count what the delta takes from there.
    progress: Option<&'a Progress>,
}

impl<'a> LocalBase<'a> {
    pub fn open(base: Object, objects: &LocalObjects, progress: &'a Progress) -> io::Result<Self> {
        let (file, progress) = match File::open(objects.path(base.oid)) {
            Ok(file) => (file, None),
            Err(error) => (File::open(objects.cached(base).ok_or(error)?)?, Some(progress)),
        };
        Ok(Self { file, size: base.size, progress })
    }

    pub fn signature(&self) -> io::Result<Signature> {
        Signature::compute(&self.file, self.size)
    }
}

impl Read for &LocalBase<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = (&self.file).read(buffer)?;
        self.progress.inspect(|progress| progress.count_from_cache(count as u64));
        Ok(count)
    }
}

impl Seek for &LocalBase<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        (&self.file).seek(to)
    }
}
