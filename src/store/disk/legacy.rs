//! Legacy locks: those of scutiger and of Charm's server: files `lfs/locks/HEX` that hold `v1:UNIX_TIME:PATH`
//! and belong to the locker's account.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::handle::Disk;
use crate::accounts;
use crate::store::error::{Error, Result};
use crate::store::lock::{Lock, LockId};
use crate::store::lock_path::LockPath;
use crate::text::{hex, is_hex, random_hex};

const DIRECTORY: &str = "lfs/locks";

fn names(disk: &Disk) -> Result<Vec<String>> {
    // Those servers also keep `HEX.lock` files here while they write.
    Ok(disk.names(DIRECTORY)?.into_iter().filter(|name| is_hex(name)).collect())
}

pub fn exist(disk: &Disk) -> bool {
    names(disk).is_ok_and(|names| !names.is_empty())
}

/// All legacy locks, grouped by the shard that they belong to in our layout.
pub fn read(disk: &Disk) -> Result<BTreeMap<u8, Vec<Lock>>> {
    let mut shards: BTreeMap<u8, Vec<Lock>> = BTreeMap::new();
    let mut accounts = HashMap::new();
    for name in names(disk)? {
        let file = format!("{DIRECTORY}/{name}");
        let metadata = disk.metadata(&file)?;
        let (Some(metadata), Some(bytes)) = (metadata, disk.read(&file)?) else { continue };
        let damaged =
            || Error::Fault(format!("the lock file {file}, from another server, is damaged; fix or remove it"));
        let (locked_at, path) = parse(&bytes).ok_or_else(damaged)?;
        // A path that we would refuse cannot name a file, so its lock protects nothing.
        let Ok(path) = LockPath::parse(&path) else { continue };
        // The id is derived from the file, so it is the same before and after the import.
        let digest = Sha256::new().chain_update(name).chain_update(&bytes).finalize();
        let id = LockId::new(&path, &hex(&digest[..15]));
        let owner = accounts.entry(metadata.uid()).or_insert_with(|| accounts::name_of(metadata.uid())).clone();
        shards.entry(id.shard()).or_default().push(Lock { id, path, owner, locked_at, commit: None });
    }
    Ok(shards)
}

pub fn parse(bytes: &[u8]) -> Option<(Timestamp, String)> {
    let text = String::from_utf8_lossy(bytes);
    let (time, path) = text.strip_prefix("v1:")?.split_once(':')?;
    let time = Timestamp::from_second(time.parse::<u32>().ok()?.into()).ok()?;
    Some((time, path.trim_end_matches(['\r', '\n']).to_owned()))
}

/// One rename retires them all, whoever owns each file, and deletes nothing.
pub fn retire(disk: &Disk) -> Result<()> {
    let directory = disk.absolute(DIRECTORY);
    fs::rename(&directory, directory.with_extension(format!("imported-{}", random_hex::<4>())))
        .map_err(|error| Error::io(&format!("rename {DIRECTORY}"), &error))?;
    disk.writer()?.sync_directory("lfs")
}
