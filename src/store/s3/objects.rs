//! Objects in S3. An object gets its key only after its size and hash have been checked.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use object_store::path::Path;
use object_store::signer::Signer;
use object_store::{GetRange, ObjectStoreExt};

use super::bucket::if_exists;
use super::handle::{S3, modification_time};
use super::operation::admit_writer;
use super::upload::Upload;
use crate::object::{Object, Oid};
use crate::protocol::verify;
use crate::store::backend::{Objects, Resume, retry_while_locked};
use crate::store::disk::{Disk, partial};
use crate::store::entry::{Area, Content, Entry};
use crate::store::error::{Error, Result};

impl Objects for S3 {
    fn stat(&self, oids: &[Oid]) -> Result<Vec<Option<Entry>>> {
        let entries = head_each(self, oids)?;
        if entries.iter().any(Option::is_none) {
            // The reply to a HEAD has no body, so only a GET can tell a missing bucket from a missing object.
            self.state()?;
        }
        Ok(entries)
    }

    /// S3 cannot change an object's time, so each claim is a marker in `Area::Claims`.
    fn claim(&self, objects: &[Object]) -> Result<Vec<bool>> {
        let claimed = retry_while_locked(|| {
            admit_writer(self)?;
            let found = stored_among(self, objects)?;
            if found.is_empty() {
                return Ok(found);
            }
            let put_marker =
                async |entry: &Entry| self.bucket.client.put(&self.key(&Area::Claims.path(entry)), "".into()).await;
            self.bucket.run_each(&found, put_marker)?;
            // A gc that starts from now on sees the markers. One that came and went meanwhile shows in a second look.
            admit_writer(self)?;
            stored_among(self, &found.iter().map(Entry::object).collect::<Vec<_>>())
        })?;
        let claimed: HashSet<Object> = claimed.iter().map(Entry::object).collect();
        Ok(objects.iter().map(|object| claimed.contains(object)).collect())
    }

    fn check_room(&self, _bytes: u64) -> Result<()> {
        Ok(())
    }

    fn put(&self, object: Object, body: &mut dyn Read) -> Result<()> {
        retry_while_locked(|| admit_writer(self))?;
        let mut upload = Upload::new(&self.bucket, object_key(self, object.oid), object.size);
        verify::copy(object, body, &mut |block| upload.write(block))?;
        upload.finish()?;
        if let Err(error) = retry_while_locked(|| admit_writer(self)) {
            // The repository may have lost its name during the upload, and the next one of that name must start empty.
            if self.state().is_ok_and(|state| state.is_none_or(|state| state.moved)) {
                let _ = self.bucket.run(self.bucket.client.delete(&object_key(self, object.oid)));
            }
            return Err(error);
        }
        // A gc may have taken the new object for the old one that it replaced.
        if stored_among(self, &[object])?.is_empty() {
            return Err(Error::Busy("a gc moved the object as it arrived; send it again".into()));
        }
        Ok(())
    }

    /// The bytes go to S3 and, at the same time, into a partial upload on this host's disk. A resumed upload starts a
    /// new one in S3 and feeds it from that file first.
    fn put_resumable(&self, object: Object, resume: Resume<'_>, body: &mut dyn Read) -> Result<()> {
        partial::remove_expired(&self.disk);
        let file = match partial::open(&self.disk, object.oid, resume) {
            Ok(file) => file,
            // A host whose disk cannot be written still takes whole uploads.
            Err(_) if resume.offset == 0 => return self.put(object, body),
            Err(error) => return Err(error),
        };
        let rest = Tee { body, disk: &self.disk, copy: Some(file.as_file()), position: resume.offset, room: 0 };
        let outcome = self.put(object, &mut file.as_file().take(resume.offset).chain(rest));
        drop(file);
        partial::conclude(&self.disk, object.oid, resume.user, outcome)
    }

    fn partial_uploads(&self, user: &str) -> Result<HashMap<Oid, u64>> {
        self.disk.partial_uploads(user)
    }

    fn get(&self, oid: Oid, offset: u64) -> Result<Option<Content>> {
        self.bucket.open(&object_key(self, oid), (offset > 0).then_some(GetRange::Offset(offset)))
    }

    fn get_range(&self, oid: Oid, range: Range<u64>) -> Result<Option<Content>> {
        self.bucket.open(&object_key(self, oid), Some(range.into()))
    }

    fn signed_url(&self, oid: Oid, lifetime: Duration) -> Result<Option<String>> {
        // With SSE-C, the client would need the key.
        if self.bucket.settings.customer_key().is_some() {
            return Ok(None);
        }
        let key = object_key(self, oid);
        let url = self.bucket.run(self.bucket.client.signed_url(reqwest::Method::GET, &key, lifetime))?;
        Ok(Some(url.into()))
    }
}

fn object_key(s3: &S3, oid: Oid) -> Path {
    s3.key(&format!("{}/{}", Area::Objects.directory(), oid.fan_out()))
}

fn head_each(s3: &S3, oids: &[Oid]) -> Result<Vec<Option<Entry>>> {
    s3.bucket.run_each(oids, async |&oid| {
        let found = if_exists(s3.bucket.client.head(&object_key(s3, oid)).await)?;
        Ok(found.map(|meta| Entry { oid, size: meta.size, modified: modification_time(&meta) }))
    })
}

/// The entries of those objects that are stored with the right size.
fn stored_among(s3: &S3, objects: &[Object]) -> Result<Vec<Entry>> {
    let oids: Vec<Oid> = objects.iter().map(|object| object.oid).collect();
    let with_right_size = |(object, entry): (&Object, Option<Entry>)| entry.filter(|entry| entry.size == object.size);
    Ok(objects.iter().zip(head_each(s3, &oids)?).filter_map(with_right_size).collect())
}

/// Copies what is read into a partial upload, for as long as the disk has room. The upload itself goes on regardless.
struct Tee<'a> {
    body: &'a mut dyn Read,
    disk: &'a Disk,
    copy: Option<&'a File>,
    position: u64,
    /// How many bytes may be written before the free space is checked again.
    room: u64,
}

impl Read for Tee<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const CHECK_INTERVAL: u64 = 8 << 20;
        let count = self.body.read(buffer)?;
        let Some(file) = self.copy else { return Ok(count) };
        if self.room < count as u64 && self.disk.check_room(CHECK_INTERVAL).is_ok() {
            self.room = CHECK_INTERVAL;
        }
        if self.room >= count as u64 && file.write_all_at(&buffer[..count], self.position).is_ok() {
            self.position += count as u64;
            self.room -= count as u64;
        } else {
            self.copy = None;
        }
        Ok(count)
    }
}
