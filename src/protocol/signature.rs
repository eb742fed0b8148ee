//! The *signature* of an object: the length and a hash of each of its content-defined chunks.
//!
//! The receiver of a delta has a *base*, usually an older version of the same file. With the base's signature, the
//! sender can tell which chunks of the new object the receiver has, without having the base itself. Chunk boundaries
//! depend only on the bytes around them, so an insertion changes one or two chunks and not all that follow.
//!
//! The hash is short and not cryptographic. A collision costs one retry, because the receiver checks the SHA-256 of
//! the result.

use std::io::{self, BufReader, Read, Write};
use std::ops::{Range, RangeInclusive};

use fastcdc::v2020::{Normalization, StreamCDC};
use xxhash_rust::xxh3::xxh3_64;

use super::binary::{invalid, read_array, read_array_or_end};

/// The average chunk sizes that a signature may use. Only powers of two are valid.
const AVERAGE_SIZES: RangeInclusive<u32> = 256..=1 << 20;

/// This bounds a signature's memory to 10 MiB. A base with more chunks is described only up to here.
const MAX_CHUNKS: usize = 1 << 19;

struct Chunk {
    hash: u64,
    /// The offset just past the chunk. It starts where the one before it ends.
    end: u64,
}

/// The chunks of one object.
pub struct Signature {
    average_size: u32,
    chunks: Vec<Chunk>,
    /// Indexes into `chunks`, sorted by hash and then by position.
    by_hash: Vec<u32>,
}

impl Signature {
    /// Reads a base of `size` bytes.
    pub fn compute(base: impl Read, size: u64) -> io::Result<Self> {
        let average_size = average_size_for(size);
        let mut chunks = Vec::new();
        for chunk in split(base, average_size).take(MAX_CHUNKS) {
            let chunk = chunk?;
            chunks.push(Chunk { hash: xxh3_64(&chunk), end: total_length(&chunks) + chunk.len() as u64 });
        }
        Ok(Self::index(average_size, chunks))
    }

    fn index(average_size: u32, chunks: Vec<Chunk>) -> Self {
        let mut by_hash: Vec<u32> = (0..chunks.len() as u32).collect();
        by_hash.sort_unstable_by_key(|&index| (chunks[index as usize].hash, index));
        Self { average_size, chunks, by_hash }
    }

    pub fn write_to(&self, output: &mut dyn Write) -> io::Result<()> {
        output.write_all(&self.average_size.to_be_bytes())?;
        for (index, chunk) in self.chunks.iter().enumerate() {
            let range = self.range(index);
            output.write_all(&((range.end - range.start) as u32).to_be_bytes())?;
            output.write_all(&chunk.hash.to_be_bytes())?;
        }
        Ok(())
    }

    pub fn read_from(input: impl Read) -> io::Result<Self> {
        let mut input = BufReader::new(input);
        let average_size = u32::from_be_bytes(read_array(&mut input)?);
        if !AVERAGE_SIZES.contains(&average_size) || !average_size.is_power_of_two() {
            return Err(invalid(format!("a signature cannot have an average chunk size of {average_size}")));
        }
        let mut chunks = Vec::new();
        while let Some(length) = read_array_or_end(&mut input)?.map(u32::from_be_bytes) {
            if length == 0 || length > 4 * average_size {
                return Err(invalid(format!("a chunk of this signature cannot have {length} bytes")));
            }
            if chunks.len() == MAX_CHUNKS {
                return Err(invalid(format!("a signature may have {MAX_CHUNKS} chunks")));
            }
            let hash = u64::from_be_bytes(read_array(&mut input)?);
            chunks.push(Chunk { hash, end: total_length(&chunks) + u64::from(length) });
        }
        Ok(Self::index(average_size, chunks))
    }

    /// Cuts another object in the same way as the base.
    pub(super) fn split(&self, object: impl Read) -> impl Iterator<Item = io::Result<Vec<u8>>> {
        split(object, self.average_size)
    }

    /// The index of a chunk of the base with these bytes. `preferred` wins among equal chunks, so that a run of them
    /// becomes one copy.
    pub(super) fn find(&self, bytes: &[u8], preferred: usize) -> Option<usize> {
        let hash = xxh3_64(bytes);
        let matches = |index: &usize| {
            self.chunks.get(*index).is_some_and(|chunk| chunk.hash == hash) && {
                let range = self.range(*index);
                range.end - range.start == bytes.len() as u64
            }
        };
        if matches(&preferred) {
            return Some(preferred);
        }
        let position = self.by_hash.partition_point(|&index| self.chunks[index as usize].hash < hash);
        self.by_hash.get(position).map(|&index| index as usize).filter(matches)
    }

    /// Where a chunk lies in the base.
    pub(super) fn range(&self, index: usize) -> Range<u64> {
        total_length(&self.chunks[..index])..self.chunks[index].end
    }
}

fn total_length(chunks: &[Chunk]) -> u64 {
    chunks.last().map_or(0, |chunk| chunk.end)
}

/// Small chunks find more in common, and large ones make a shorter signature. The square root balances the two.
fn average_size_for(size: u64) -> u32 {
    let balanced = size.isqrt() / 4;
    let within_limit = size / (MAX_CHUNKS as u64 / 2);
    let wanted = balanced.max(within_limit).clamp(1024, (*AVERAGE_SIZES.end()).into());
    (wanted as u32).next_power_of_two()
}

/// These parameters are a part of the protocol: with any others, the two sides would find nothing in common.
fn split(object: impl Read, average_size: u32) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    let average = average_size as usize;
    let buffered = BufReader::with_capacity(64 << 10, object);
    let chunks = StreamCDC::with_level_and_seed(buffered, average / 4, average, average * 4, Normalization::Level1, 0);
    chunks.map(|chunk| Ok(chunk?.data))
}
