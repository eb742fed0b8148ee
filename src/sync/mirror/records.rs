//! The records of expired objects in a repository on this computer.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};

use crate::expiry::{self, Expiry};
use crate::object::{Object, Oid};
use crate::purged;
use crate::sync::objects::LocalObjects;
use crate::sync::rename::rename;
use crate::text::random_hex;

pub fn read(objects: &LocalObjects) -> Result<BTreeMap<Oid, Expiry>> {
    let mut records = BTreeMap::new();
    for shard in 0..expiry::SHARDS {
        records.extend(expiry::decode(&read_file(&objects.directory.join(expiry::path(shard)))?));
    }
    Ok(records)
}

/// For a source, which may have purged some of these objects too.
pub fn read_with_purges(objects: &LocalObjects, wanted: impl Iterator<Item = Object>) -> Result<BTreeMap<Oid, Expiry>> {
    let purges = purged::decode(&read_file(&objects.directory.join(purged::FILE))?);
    let as_expiry = |Object { oid, size }| {
        Some((oid, Expiry { oid, size, expired_at: purges.get(&oid)?.purged_at, rule: expiry::PURGE.to_owned() }))
    };
    Ok(read(objects)?.into_iter().chain(wanted.filter_map(as_expiry)).collect())
}

fn read_file(file: &Path) -> Result<Vec<u8>> {
    match fs::read(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        bytes => bytes.with_context(|| format!("cannot read {}", file.display())),
    }
}

/// Adds those that are new, and drops the records of objects that are here.
pub fn update(objects: &LocalObjects, learned: &BTreeMap<Oid, Expiry>) -> Result<()> {
    let old = read(objects)?;
    let mut new = learned.clone();
    new.extend(old.clone());
    new.retain(|&oid, _| !objects.path(oid).exists());
    for shard in 0..expiry::SHARDS {
        let [old, new] =
            [&old, &new].map(|all| expiry::encode(all.values().filter(|record| expiry::shard(record.oid) == shard)));
        if old != new {
            let file = objects.directory.join(expiry::path(shard));
            replace(&file, &new).with_context(|| format!("cannot write {}", file.display()))?;
        }
    }
    Ok(())
}

fn replace(file: &Path, bytes: &[u8]) -> io::Result<()> {
    fs::create_dir_all(file.parent().unwrap_or(file))?;
    let temporary = file.with_extension(random_hex::<8>());
    let written = File::create_new(&temporary).and_then(|mut new| new.write_all(bytes).and_then(|()| new.sync_all()));
    written.and_then(|()| rename(&temporary, file)).inspect_err(|_| _ = fs::remove_file(&temporary))
}
