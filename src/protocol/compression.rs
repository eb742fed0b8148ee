//! Compression in independent blocks, each of them either raw or one zstd frame.
//!
//! Blocks let the sender leave data alone that does not compress, and they bound the receiver's memory whatever a
//! frame claims to hold.

use std::io::{self, Cursor, Read, Write};
use std::time::{Duration, Instant};

use super::binary::{invalid, read_array, read_array_or_end, read_exact, read_part};

// A block is one of these bytes, a length of 4 bytes, and that many bytes.
const RAW: u8 = 0;
const ZSTD: u8 = 1;

/// The most that a block may hold, both before and after compression.
const MAX_BLOCK: usize = 1 << 20;

/// The zstd levels to choose from. The first one recognizes incompressible data at several GB/s.
const LEVELS: [i32; 4] = [1, 3, 6, 9];

/// The level is reconsidered after this many compressed bytes. That is more than ssh buffers, so the link's speed shows.
const ADJUSTMENT_INTERVAL: usize = 4 << 20;

/// The zstd state of one connection. It adapts the level to the connection: higher while the link is the bottleneck,
/// and lower while compression is.
pub struct Compressor {
    /// Created on first use, so that a connection without compression costs nothing.
    zstd: Option<zstd::bulk::Compressor<'static>>,
    frame: Vec<u8>,
    /// An index into `LEVELS`.
    effort: usize,
    max_effort: usize,
    last_block_was_raw: bool,
    since_adjustment: Measurements,
}

#[derive(Default)]
struct Measurements {
    bytes: usize,
    compressing: Duration,
    writing: Duration,
}

impl Compressor {
    pub fn new() -> Self {
        let since_adjustment = Measurements::default();
        let max_effort = LEVELS.len() - 1;
        Self { zstd: None, frame: Vec::new(), effort: 1, max_effort, last_block_was_raw: false, since_adjustment }
    }

    /// For one of many in a process. The higher levels take about 10 MiB each.
    pub fn with_little_memory() -> Self {
        Self { max_effort: 1, ..Self::new() }
    }

    /// A writer for one body. The caller must flush it at the end.
    pub(super) fn writer<'a>(&'a mut self, output: &'a mut dyn Write) -> impl Write + 'a {
        BlockWriter { compressor: self, output, block: Vec::new() }
    }

    fn write_block(&mut self, block: &[u8], output: &mut dyn Write) -> io::Result<()> {
        let start = Instant::now();
        let is_large = block.len() == MAX_BLOCK;
        self.compress(block, LEVELS[if is_large && self.last_block_was_raw { 0 } else { self.effort }])?;
        self.last_block_was_raw = self.frame.len() > block.len() - block.len() / 64;
        let (kind, bytes) = if self.last_block_was_raw { (RAW, block) } else { (ZSTD, &self.frame[..]) };

        let compressed = Instant::now();
        output.write_all(&[kind])?;
        output.write_all(&(bytes.len() as u32).to_be_bytes())?;
        output.write_all(bytes)?;
        if kind == ZSTD {
            self.since_adjustment.bytes += bytes.len();
            self.since_adjustment.compressing += compressed - start;
            self.since_adjustment.writing += compressed.elapsed();
            self.adjust_effort();
        }
        Ok(())
    }

    fn compress(&mut self, block: &[u8], level: i32) -> io::Result<()> {
        let zstd = match &mut self.zstd {
            Some(zstd) => zstd,
            unset => unset.insert(zstd::bulk::Compressor::new(level)?),
        };
        zstd.set_compression_level(level)?;
        self.frame.clear();
        self.frame.reserve(zstd::zstd_safe::compress_bound(block.len()));
        zstd.compress_to_buffer(block, &mut self.frame).map(drop)
    }

    fn adjust_effort(&mut self) {
        if self.since_adjustment.bytes < ADJUSTMENT_INTERVAL {
            return;
        }
        let Measurements { compressing, writing, .. } = std::mem::take(&mut self.since_adjustment);
        // Each level takes two or three times as long as the one below it.
        if writing > 3 * compressing {
            self.effort = (self.effort + 1).min(self.max_effort);
        } else if writing < compressing / 4 {
            self.effort = self.effort.saturating_sub(1);
        }
    }
}

struct BlockWriter<'a> {
    compressor: &'a mut Compressor,
    output: &'a mut dyn Write,
    block: Vec<u8>,
}

impl BlockWriter<'_> {
    fn end_block(&mut self) -> io::Result<()> {
        if !self.block.is_empty() {
            self.compressor.write_block(&self.block, self.output)?;
            self.block.clear();
        }
        Ok(())
    }
}

impl Write for BlockWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.block.len() == MAX_BLOCK {
            self.end_block()?;
        }
        let count = bytes.len().min(MAX_BLOCK - self.block.len());
        self.block.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.end_block()?;
        self.output.flush()
    }
}

/// A reader that turns such blocks back into bytes.
pub struct Decompressor<R> {
    input: R,
    /// The unread bytes of a raw block, which are passed on as they arrive.
    raw_remaining: u64,
    frame: Vec<u8>,
    decompressed: Cursor<Vec<u8>>,
}

impl<R: Read> Decompressor<R> {
    pub fn new(input: R) -> Self {
        Self { input, raw_remaining: 0, frame: Vec::new(), decompressed: Cursor::default() }
    }

    fn begin_block(&mut self, kind: u8) -> io::Result<()> {
        let length = u32::from_be_bytes(read_array(&mut self.input)?) as usize;
        if !(1..=MAX_BLOCK).contains(&length) {
            return Err(invalid(format!("a block cannot have {length} bytes")));
        }
        match kind {
            RAW => self.raw_remaining = length as u64,
            ZSTD => {
                self.frame.resize(length, 0);
                read_exact(&mut self.input, &mut self.frame)?;
                let bytes = zstd::bulk::decompress(&self.frame, MAX_BLOCK).map_err(|error| {
                    invalid(format!("a block is corrupt, or expands past {MAX_BLOCK} bytes ({error})"))
                })?;
                self.decompressed = Cursor::new(bytes);
            }
            _ => return Err(invalid(format!("{kind} is not a kind of block"))),
        }
        Ok(())
    }
}

impl<R: Read> Read for Decompressor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if self.raw_remaining > 0 {
                return read_part(&mut self.input, buffer, &mut self.raw_remaining);
            }
            if self.decompressed.position() < self.decompressed.get_ref().len() as u64 {
                return self.decompressed.read(buffer);
            }
            let Some([kind]) = read_array_or_end(&mut self.input)? else { return Ok(0) };
            self.begin_block(kind)?;
        }
    }
}
