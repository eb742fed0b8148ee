//! Random access to a stored object, which a delta needs of its base.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use super::backend::Objects;
use super::entry::{Content, Reader};
use super::error::Result;
use super::handle::Store;
use crate::object::Oid;
use crate::protocol::Base;
use crate::sys;

/// Up to this many bytes, reading on is cheaper than a new request to S3.
const MAX_SKIP: u64 = 2 << 20;

/// A delta that jumps around more often than this gets a local copy of its base.
const MAX_REQUESTS: usize = 32;

impl Store {
    /// Opens an object as the base of a delta.
    pub fn open_base(&self, oid: Oid) -> Result<Option<Box<dyn Base + '_>>> {
        let objects = self.objects();
        Ok(objects.get(oid, 0)?.map(|Content { size, reader }| match reader {
            Reader::File(file) => Box::new(file) as Box<dyn Base>,
            reader => Box::new(SeekableStream { objects, oid, size, reader, reader_at: 0, wanted_at: 0, requests: 1 }),
        }))
    }
}

/// Most deltas read their base from front to back, which one download serves. Other seeks start a new one.
struct SeekableStream<'a> {
    objects: &'a dyn Objects,
    oid: Oid,
    size: u64,
    reader: Reader,
    reader_at: u64,
    wanted_at: u64,
    requests: usize,
}

impl SeekableStream<'_> {
    fn download_from(&mut self, offset: u64) -> io::Result<Reader> {
        self.requests += 1;
        let content = self.objects.get(self.oid, offset).map_err(io::Error::other)?;
        Ok(content.ok_or_else(|| io::Error::other("the base has been removed"))?.reader)
    }

    fn download_to_file(&mut self) -> io::Result<File> {
        let mut file = sys::large_temporary_file()?;
        io::copy(&mut self.download_from(0)?, &mut file)?;
        Ok(file)
    }

    fn move_reader(&mut self) -> io::Result<()> {
        let distance = self.wanted_at.checked_sub(self.reader_at);
        match (&mut self.reader, distance) {
            (_, Some(0)) => {}
            (Reader::File(file), _) => drop(file.seek(SeekFrom::Start(self.wanted_at))?),
            (stream, Some(distance @ ..=MAX_SKIP)) => drop(io::copy(&mut stream.take(distance), &mut io::sink())?),
            _ if self.requests < MAX_REQUESTS => self.reader = self.download_from(self.wanted_at)?,
            _ => {
                let mut file = self.download_to_file()?;
                file.seek(SeekFrom::Start(self.wanted_at))?;
                self.reader = Reader::File(file);
            }
        }
        self.reader_at = self.wanted_at;
        Ok(())
    }
}

impl Read for SeekableStream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.move_reader()?;
        let count = self.reader.read(buffer)?;
        self.reader_at += count as u64;
        self.wanted_at = self.reader_at;
        Ok(count)
    }
}

impl Seek for SeekableStream<'_> {
    /// Only notes the position. The next read moves there.
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.wanted_at = match to {
            SeekFrom::Start(offset) => offset,
            SeekFrom::End(distance) => self.size.saturating_add_signed(distance),
            SeekFrom::Current(distance) => self.wanted_at.saturating_add_signed(distance),
        };
        Ok(self.wanted_at)
    }
}
