//! The store in an S3-compatible bucket, which several hosts can share.
//!
//! A repository's keys lie under `PREFIX/NAME.git/`, as its files do under `lfs/`. No name has `.git/`
//! inside it, so no repository's keys fall under another's.

mod bucket;
mod conditional;
pub mod migrate;
pub mod placement;
mod settings;
mod state;
mod upload;

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use object_store::path::Path;
use object_store::signer::Signer;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};

use self::bucket::{Bucket, if_there};
use self::conditional::Change;
use self::state::State;
use self::upload::Upload;
use super::disk::Disk;
use super::entry::{Area, Content, Entry};
use super::error::{Error, Result};
use super::locks::Lock;
use super::operation::{Held, Intent, Operation, patiently};
use super::{Backend, checked, shard};
use crate::object::{Object, Oid};
use crate::sys;

const LOCKS: &str = "host/locks";

/// S3's limit on one copy.
const MAX_COPY: u64 = 5 << 30;

#[derive(Clone)]
struct S3 {
    bucket: Arc<Bucket>,
    /// `s3://BUCKET/PREFIX/NAME.git`.
    url: String,
    top: Path,
    /// Where this host notes that the data is here.
    disk: Arc<Disk>,
    /// Set while this process has the operation lock, which does not keep its own writes out.
    holding: Arc<AtomicBool>,
}

fn away() -> Error {
    Error::Fault(
        "this repository's LFS data is on a server's disk, not in S3; there, run 'git-lfs-host migrate REPO --to s3'"
            .into(),
    )
}

impl S3 {
    fn key(&self, path: &str) -> Path {
        self.top.parts().chain(path.split('/').map(Into::into)).collect()
    }

    fn object_key(&self, oid: Oid) -> Path {
        self.key(&format!("{}/{}", Area::Objects.directory(), oid.fan_out()))
    }

    /// Makes the state file, unless another writer has.
    fn found(&self, away: bool) -> Result<()> {
        self.bucket.put_if(&self.key(state::FILE), State::new(away).encode(), PutMode::Create)?;
        if !away {
            self.note_location();
        }
        Ok(())
    }

    /// So that this host never takes its empty disk for the store. A host that cannot write serves all the same.
    fn note_location(&self) {
        let _ = self.disk.set_location(Some(&self.url));
    }

    fn update(&self, path: &str, change: Change<'_>) -> Result<()> {
        self.bucket.update(&self.key(path), self.bucket.check_conditions(&self.key("host"))?, change)
    }

    fn list(&self, folder: &str) -> Result<Vec<ObjectMeta>> {
        self.bucket.run(self.bucket.client.list(Some(&self.key(folder))).try_collect())
    }

    fn heads(&self, oids: &[Oid]) -> Result<Vec<Option<Entry>>> {
        let head = async |&oid: &Oid| {
            let found = if_there(self.bucket.client.head(&self.object_key(oid)).await)?;
            Ok(found.map(|meta| Entry { oid, size: meta.size, modified: modified(&meta) }))
        };
        self.bucket.run_each(oids, head)
    }

    /// Those of the objects that are stored with the right size.
    fn present(&self, objects: &[Object]) -> Result<Vec<Entry>> {
        let stored = self.heads(&objects.iter().map(|object| object.oid).collect::<Vec<_>>())?;
        Ok(objects
            .iter()
            .zip(stored)
            .filter_map(|(object, entry)| entry.filter(|entry| entry.size == object.size))
            .collect())
    }

    fn copy_through_here(&self, from: &Path, to: Path) -> Result<()> {
        let Some(mut content) = self.bucket.open(from, 0)? else { return Ok(()) };
        let (mut upload, mut block) = (Upload::new(&self.bucket, to, content.size), vec![0; 256 << 10]);
        let failed = |error: io::Error| Error::Unavailable(error.to_string());
        while let count @ 1.. = content.reader.read(&mut block).map_err(failed)? {
            upload.write(&block[..count])?;
        }
        upload.finish()
    }
}

fn modified(meta: &ObjectMeta) -> Timestamp {
    Timestamp::from_millisecond(meta.last_modified.timestamp_millis()).unwrap_or(Timestamp::MAX)
}

impl Backend for S3 {
    fn stat(&self, oids: &[Oid]) -> Result<Vec<Option<Entry>>> {
        let entries = self.heads(oids)?;
        if entries.iter().any(Option::is_none) {
            // The reply to a HEAD has no body to tell a missing bucket by.
            self.state()?;
        }
        Ok(entries)
    }

    fn claim(&self, objects: &[Object]) -> Result<Vec<bool>> {
        let mut present = patiently(|| {
            self.admit()?;
            let found = self.present(objects)?;
            if found.is_empty() {
                return Ok(found);
            }
            let mark =
                async |entry: &Entry| self.bucket.client.put(&self.key(&Area::Claims.path(entry)), "".into()).await;
            self.bucket.run_each(&found, mark)?;
            // A gc that starts from now on sees the marks. One that has come and gone shows in a second look.
            self.admit()?;
            self.present(&found.iter().map(|entry| Object { oid: entry.oid, size: entry.size }).collect::<Vec<_>>())
        })?;
        present.sort_by_key(|entry| (entry.oid, entry.size));
        let is_present =
            |object: &Object| present.binary_search_by_key(&(object.oid, object.size), |e| (e.oid, e.size)).is_ok();
        Ok(objects.iter().map(is_present).collect())
    }

    fn check_room(&self, _: u64) -> Result<()> {
        Ok(())
    }

    fn put(&self, object: Object, body: &mut dyn Read) -> Result<()> {
        patiently(|| self.admit())?;
        let mut upload = Upload::new(&self.bucket, self.object_key(object.oid), object.size);
        checked::copy(object, body, &mut |block| upload.write(block))?;
        upload.finish()?;
        patiently(|| self.admit())?;
        // A gc may have taken it for the old object that it replaced.
        let gone = || Error::Busy("a gc moved the object as it arrived; send it again".into());
        self.present(&[object])?.pop().map(drop).ok_or_else(gone)
    }

    fn get(&self, oid: Oid, offset: u64) -> Result<Option<Content>> {
        self.bucket.open(&self.object_key(oid), offset)
    }

    fn signed_url(&self, oid: Oid, lifetime: Duration) -> Result<Option<String>> {
        let key = self.object_key(oid);
        Ok(Some(self.bucket.run(self.bucket.client.signed_url(reqwest::Method::GET, &key, lifetime))?.into()))
    }

    fn read_shards(&self, shards: &shard::Selection, visit: &mut dyn FnMut(Vec<Lock>) -> bool) -> Result<()> {
        let mut numbers: Vec<u8> = shards.numbers.iter().copied().collect();
        if shards.is_worth_a_listing() {
            let existing: Vec<u8> =
                self.list(LOCKS)?.iter().filter_map(|file| shard::number(file.location.filename()?)).collect();
            numbers.retain(|number| existing.contains(number));
        }
        for numbers in numbers.chunks(32) {
            let fetch = async |&number: &u8| self.bucket.fetch(&self.key(&shard::path(LOCKS, number))).await;
            for (&number, file) in numbers.iter().zip(self.bucket.run_each(numbers, fetch)?) {
                if !visit(shards.decode(file.as_ref().map(|(bytes, _)| bytes.as_ref()), LOCKS, number)?) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn update_shard(&self, number: u8, change: &mut dyn FnMut(&mut Vec<Lock>) -> bool) -> Result<()> {
        patiently(|| self.admit())?;
        self.update(&shard::path(LOCKS, number), &mut |bytes| {
            let mut locks = shard::decode(bytes, LOCKS, number)?;
            Ok(change(&mut locks).then(|| shard::encode(&mut locks)))
        })?;
        // Only a migration minds locks: one that began meanwhile may have copied the file as it was.
        patiently(|| match self.admit() {
            Err(Error::Locked(operation)) if operation.intent != Intent::Migrate => Ok(()),
            outcome => outcome,
        })
    }

    fn operation(&self) -> Result<Option<Operation>> {
        Ok(self.state()?.and_then(|state| state.operation().cloned()))
    }

    fn begin(&self, operation: &Operation) -> Result<Box<dyn Held + '_>> {
        self.take_lease(operation)
    }

    fn force_off(&self, operation: &Operation) -> Result<()> {
        self.end_lease(operation)
    }

    fn check_locking(&self) -> Result<()> {
        self.bucket.check_conditions(&self.key("host")).map(drop)
    }

    fn entries(&self, area: Area) -> Result<Vec<Entry>> {
        let entry = |file: &ObjectMeta| {
            area.parse_entry(
                file.location.as_ref().strip_prefix(self.top.as_ref())?.strip_prefix('/')?,
                file.size,
                modified(file),
            )
        };
        Ok(self.list(area.directory())?.iter().filter_map(entry).collect())
    }

    fn shift(&self, entries: &[Entry], from: Area, to: Area) -> Result<()> {
        let now = sys::now();
        let keys =
            |entry: &Entry| (self.key(&from.path(entry)), self.key(&to.path(&Entry { modified: now, ..*entry })));
        let (small, large): (Vec<&Entry>, _) = entries.iter().partition(|entry| entry.size <= MAX_COPY);
        self.bucket.run_each(&small, async |entry| {
            let (source, target) = keys(entry);
            if_there(self.bucket.client.copy(&source, &target).await)
        })?;
        large.into_iter().map(keys).try_for_each(|(source, target)| self.copy_through_here(&source, target))?;

        // S3 can answer a copy with 200 and an error in the body, so only the copy itself proves that it was made.
        let is_safe_to_delete = self.bucket.run_each(entries, async |entry| {
            let (source, target) = keys(entry);
            let copy = if_there(self.bucket.client.head(&target).await)?;
            if copy.is_some_and(|copy| copy.size == entry.size) {
                return Ok(true);
            }
            Ok(if_there(self.bucket.client.head(&source).await)?.is_none())
        })?;
        if let Some(index) = is_safe_to_delete.iter().position(|is_safe| !is_safe) {
            let cause = format!("the S3 store reported a copy of {} that it did not make", entries[index].oid);
            return Err(Error::Unavailable(format!("{cause}; the original is kept, so try again")));
        }
        self.delete(entries, from)
    }

    fn delete(&self, entries: &[Entry], area: Area) -> Result<()> {
        let keys: Vec<_> = entries.iter().map(|entry| Ok(self.key(&area.path(entry)))).collect();
        self.bucket.run(self.bucket.client.delete_stream(stream::iter(keys).boxed()).try_for_each(async |_| Ok(())))
    }

    fn free_space(&self) -> Result<Option<u64>> {
        Ok(None)
    }
}
