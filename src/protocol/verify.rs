//! Streaming an object while checking its size and hash, in memory that does not depend on its size.

use std::io::{self, Read};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;

use sha2::{Digest, Sha256};

use crate::object::{Object, Oid};

const BLOCK: usize = 256 << 10;

/// Two threads hand each other few and large blocks, because each hand-over may have to wake the other.
const SHARED_BLOCK: usize = 1 << 20;
const SHARED_BLOCKS: usize = 4;

/// Below this, starting a thread costs more than it saves.
const MIN_SIZE_FOR_THREAD: u64 = 1 << 20;

/// A second thread helps only while a core is idle, so a busy server saves its memory instead.
const MAX_THREADS: usize = 4;
static THREADS: AtomicUsize = AtomicUsize::new(0);

/// Why a body is not the object that it should be.
#[derive(Debug, thiserror::Error)]
pub enum Rejected {
    #[error("object {} has {received} bytes, not the declared size of {}", .object.oid, .object.size)]
    TooShort { object: Object, received: u64 },
    #[error("the object has more bytes than the declared size of {0}")]
    TooLong(u64),
    #[error("the bytes of object {expected} have another hash, {found}; this copy is damaged")]
    WrongHash { expected: Oid, found: Oid },
    #[error("{0}")]
    Unreadable(io::Error),
}

/// Takes each block, and may fail with the caller's own kind of error.
pub type Sink<'a, E> = &'a mut dyn FnMut(&[u8]) -> Result<(), E>;

/// Passes `body` to `sink` in blocks, but never a byte past the size of `object`. Succeeds only if the body had
/// exactly that size and hash.
pub fn copy<E: From<Rejected>>(object: Object, body: &mut dyn Read, sink: Sink<'_, E>) -> Result<(), E> {
    if object.size < MIN_SIZE_FOR_THREAD || !reserve_thread() {
        return copy_on_this_thread(object, body, sink);
    }
    let mut blocks = Blocks { body, size: object.size, seen: 0, ended: false };
    let found = hash_on_second_thread(&mut blocks, sink);
    THREADS.fetch_sub(1, Ordering::Relaxed);
    Ok(compare(object, blocks.seen, found?)?)
}

/// Like `copy`, for one of several at once. A second thread would find no idle core, and its blocks take memory.
pub fn copy_on_this_thread<E: From<Rejected>>(object: Object, body: &mut dyn Read, sink: Sink<'_, E>) -> Result<(), E> {
    let mut blocks = Blocks { body, size: object.size, seen: 0, ended: false };
    let found = hash_inline(&mut blocks, sink)?;
    Ok(compare(object, blocks.seen, found)?)
}

fn compare(object: Object, received: u64, found: Oid) -> Result<(), Rejected> {
    if received != object.size {
        Err(Rejected::TooShort { object, received })
    } else if found != object.oid {
        Err(Rejected::WrongHash { expected: object.oid, found })
    } else {
        Ok(())
    }
}

fn reserve_thread() -> bool {
    let one_more = |running| (running < MAX_THREADS).then_some(running + 1);
    THREADS.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more).is_ok()
}

fn hash_inline<E: From<Rejected>>(blocks: &mut Blocks<'_>, sink: Sink<'_, E>) -> Result<Oid, E> {
    let mut hasher = Sha256::new();
    let mut block = Vec::new();
    while blocks.fill(&mut block, BLOCK)? {
        hasher.update(&block);
        sink(&block)?;
    }
    Ok(Oid(hasher.finalize().into()))
}

/// Hashes on a second thread while this one reads and writes.
fn hash_on_second_thread<E: From<Rejected>>(blocks: &mut Blocks<'_>, sink: Sink<'_, E>) -> Result<Oid, E> {
    let (to_hash, full) = mpsc::channel::<Vec<u8>>();
    let (to_reuse, empty) = mpsc::channel();
    let spawned = thread::Builder::new().spawn(move || {
        let mut hasher = Sha256::new();
        for block in full {
            hasher.update(&block);
            let _ = to_reuse.send(block);
        }
        Oid(hasher.finalize().into())
    });
    let Ok(hasher) = spawned else { return hash_inline(blocks, sink) };
    // A few blocks circulate between the threads, which bounds the memory.
    for mut block in std::iter::repeat_n(Vec::new(), SHARED_BLOCKS).chain(&empty) {
        if !blocks.fill(&mut block, SHARED_BLOCK)? {
            break;
        }
        sink(&block)?;
        let _ = to_hash.send(block);
    }
    drop(to_hash);
    Ok(hasher.join().expect("hashing does not panic"))
}

/// Cuts a body into blocks, and counts its bytes.
struct Blocks<'a> {
    body: &'a mut dyn Read,
    size: u64,
    seen: u64,
    ended: bool,
}

impl Blocks<'_> {
    /// Reads the next block of at most `most` bytes. Returns false at the end.
    fn fill(&mut self, block: &mut Vec<u8>, most: usize) -> Result<bool, Rejected> {
        // One byte more than is due shows a body that is too long.
        let wanted = (self.size - self.seen).saturating_add(1);
        block.resize(wanted.min(most as u64) as usize, 0);
        let mut filled = 0;
        while filled < block.len() && !self.ended {
            match self.body.read(&mut block[filled..]) {
                Ok(0) => self.ended = true,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Rejected::Unreadable(error)),
            }
        }
        block.truncate(filled);
        self.seen += filled as u64;
        if self.seen > self.size {
            return Err(Rejected::TooLong(self.size));
        }
        Ok(filled > 0)
    }
}
