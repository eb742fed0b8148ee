//! One of the 256 lock files: a JSON array, one lock to a line, in the order of the ids.

use std::collections::BTreeSet;

use super::error::{Error, Result};
use super::lock::Lock;
use crate::text::is_hex;

/// Which lock files to read.
pub struct Selection {
    pub numbers: BTreeSet<u8>,
    /// Passes over the files that have no backslash in them, without parsing them.
    pub only_with_backslash: bool,
}

impl Selection {
    pub fn of(numbers: impl IntoIterator<Item = u8>) -> Self {
        Self { numbers: numbers.into_iter().collect(), only_with_backslash: false }
    }

    /// Whether it is cheaper to list the files that exist than to try each one.
    pub fn is_worth_a_listing(&self) -> bool {
        self.numbers.len() > 16
    }

    pub fn decode(&self, bytes: Option<&[u8]>, directory: &str, shard: u8) -> Result<Vec<Lock>> {
        decode(bytes.filter(|bytes| !self.only_with_backslash || bytes.contains(&b'\\')), directory, shard)
    }
}

pub fn path(directory: &str, shard: u8) -> String {
    format!("{directory}/{shard:02x}.json")
}

pub fn number(file_name: &str) -> Option<u8> {
    u8::from_str_radix(file_name.strip_suffix(".json").filter(|digits| digits.len() == 2 && is_hex(digits))?, 16).ok()
}

/// A shard that has no file has no locks. `directory` is for the error, which must name the file.
pub fn decode(bytes: Option<&[u8]>, directory: &str, shard: u8) -> Result<Vec<Lock>> {
    let Some(bytes) = bytes else { return Ok(Vec::new()) };
    let damaged = |cause: &str| {
        let file = path(directory, shard);
        Error::Fault(format!("the lock file {file} is damaged ({cause}); restore, fix or remove it"))
    };
    let text = str::from_utf8(bytes).map_err(|_| damaged("it is not UTF-8"))?;
    let mut locks: Vec<Lock> =
        serde_json::from_str(text).map_err(|error| damaged(&format!("at line {}", error.line())))?;
    locks.sort_by(|a, b| a.id.cmp(&b.id));
    let is_valid = |lock: &Lock| {
        lock.id.shard() == shard && (1..=255).contains(&lock.owner.len()) && !lock.owner.contains(char::is_control)
    };
    if !locks.iter().all(is_valid) || locks.windows(2).any(|pair| pair[0].id == pair[1].id) {
        return Err(damaged("a lock has a bad id or owner"));
    }
    Ok(locks)
}

pub fn encode(locks: &mut [Lock]) -> Vec<u8> {
    locks.sort_by(|a, b| a.id.cmp(&b.id));
    let mut bytes = b"[".to_vec();
    for (index, lock) in locks.iter().enumerate() {
        bytes.extend_from_slice(if index == 0 { b"\n" } else { b",\n" });
        serde_json::to_writer(&mut bytes, lock).expect("a lock is plain data");
    }
    bytes.extend_from_slice(b"\n]\n");
    bytes
}
