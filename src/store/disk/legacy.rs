//! The locks of scutiger and of Charm's server: files `lfs/locks/HEX` that hold `v1:UNIX_TIME:PATH`
//! and belong to the locker's account.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::Disk;
use crate::store::error::{Error, Result};
use crate::store::lock_path::LockPath;
use crate::store::locks::{Lock, LockId};
use crate::sys;
use crate::text::{hex, is_hex, random_hex};

const FOLDER: &str = "lfs/locks";

fn names(disk: &Disk) -> Result<Vec<String>> {
    // Those servers also keep `HEX.lock` files here while they write.
    Ok(disk.names(FOLDER)?.into_iter().filter(|name| is_hex(name)).collect())
}

pub fn exist(disk: &Disk) -> bool {
    names(disk).is_ok_and(|names| !names.is_empty())
}

/// All of them, by our shard.
pub fn read(disk: &Disk) -> Result<BTreeMap<u8, Vec<Lock>>> {
    let mut shards: BTreeMap<u8, Vec<Lock>> = BTreeMap::new();
    let mut accounts = HashMap::new();
    for name in names(disk)? {
        let file = format!("{FOLDER}/{name}");
        let metadata = disk.if_there(&file, fs::metadata(disk.repo.dir.join(&file)))?;
        let (Some(metadata), Some(bytes)) = (metadata, disk.read(&file)?) else { continue };
        let damaged =
            || Error::Fault(format!("the lock file {file}, from another server, is damaged; mend or remove it"));
        let (locked_at, path) = parse(&bytes).ok_or_else(damaged)?;
        // A path that we would refuse is no file's, so its lock guards nothing.
        let Ok(path) = LockPath::parse(&path) else { continue };
        // The same id at each reading, so that it holds before and after the takeover.
        let id = LockId::new(&path, &hex(&Sha256::new().chain_update(name).chain_update(&bytes).finalize()[..15]));
        let owner = accounts.entry(metadata.uid()).or_insert_with(|| sys::account_name(metadata.uid())).clone();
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
pub fn put_away(disk: &Disk) -> Result<()> {
    let folder = disk.repo.dir.join(FOLDER);
    fs::rename(&folder, folder.with_extension(format!("imported-{}", random_hex::<4>())))
        .map_err(|error| Error::io(&format!("rename {FOLDER}"), &error))?;
    disk.files()?.sync_folder("lfs")
}
