//! The lock files in S3. A writer reads one, and puts it back on condition that nobody has changed it meanwhile.

use super::handle::S3;
use super::operation::admit_writer;
use crate::store::backend::{LockFiles, retry_while_locked};
use crate::store::error::{Error, Result};
use crate::store::lock::Lock;
use crate::store::operation::Intent;
use crate::store::shard;

const DIRECTORY: &str = "host/locks";

/// A page of a listing may need only the first few shards, so they are fetched in groups.
const SHARDS_PER_FETCH: usize = 32;

impl LockFiles for S3 {
    fn read_shards(&self, shards: &shard::Selection, visit: &mut dyn FnMut(Vec<Lock>) -> bool) -> Result<()> {
        let mut numbers: Vec<u8> = shards.numbers.iter().copied().collect();
        if shards.is_worth_a_listing() {
            let files = self.list_keys(DIRECTORY)?;
            let existing: Vec<u8> = files.iter().filter_map(|file| shard::number(file.location.filename()?)).collect();
            numbers.retain(|number| existing.contains(number));
        }
        for numbers in numbers.chunks(SHARDS_PER_FETCH) {
            let fetch = async |&number: &u8| self.bucket.fetch(&self.key(&shard::path(DIRECTORY, number))).await;
            for (&number, file) in numbers.iter().zip(self.bucket.run_each(numbers, fetch)?) {
                let bytes = file.as_ref().map(|(bytes, _)| bytes.as_ref());
                if !visit(shards.decode(bytes, DIRECTORY, number)?) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn update_shard(&self, number: u8, change: &mut dyn FnMut(&mut Vec<Lock>) -> bool) -> Result<()> {
        retry_while_locked(|| admit_writer(self))?;
        self.update(&shard::path(DIRECTORY, number), &mut |bytes| {
            let mut locks = shard::decode(bytes, DIRECTORY, number)?;
            Ok(change(&mut locks).then(|| shard::encode(&mut locks)))
        })?;
        // Only a migration cares about file locks: one that began meanwhile may have copied the file as it was.
        retry_while_locked(|| match admit_writer(self) {
            Err(Error::Locked(operation)) if operation.intent != Intent::Migrate => Ok(()),
            outcome => outcome,
        })
    }

    fn check_mutual_exclusion(&self) -> Result<()> {
        self.check_conditional_writes().map(drop)
    }
}
