//! Receipts: which user has had which object, for the check of stale locks. Both back ends keep them on the host's disk.
//!
//! Each user has a file, to which a line is appended for each transfer. One more file, `tracked`, lists the objects that
//! were first stored while receipts were kept. Only those are held against a user, because the others may have been
//! downloaded earlier. An object's time could not tell that, since a claim renews it.
//!
//! Nothing here is synced, and no failure reaches a client. Where a file is corrupt, its user gets the benefit of the
//! doubt.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;

use super::handle::Disk;
use super::layout::{RECEIPTS, file_name_for};
use crate::object::Oid;
use crate::store::error::Result;

const TRACKED: &str = "tracked";

/// A file is checked for repeated lines whenever it grows past a power of two, from this size on.
const MIN_SIZE_TO_COMPACT: u64 = 32 << 10;

/// How a user has come to have an object.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Receipt {
    /// The user has downloaded the object.
    Had,
    Uploaded,
}

/// The first eight bytes of an oid. A collision could only let one stale lock through.
type ShortOid = u64;

fn short(oid: Oid) -> ShortOid {
    u64::from_be_bytes(*oid.0.first_chunk().expect("an oid has 32 bytes"))
}

fn line(oid: ShortOid, receipt: Receipt) -> String {
    format!("{} {oid:016x}\n", if receipt == Receipt::Uploaded { 'u' } else { 'd' })
}

/// What one file says.
#[derive(Default)]
struct Content {
    receipts: BTreeMap<ShortOid, Receipt>,
    is_corrupt: bool,
}

impl Content {
    fn parse(bytes: &[u8]) -> Self {
        let parse_line = |line: &[u8]| {
            let (kind, digits) = str::from_utf8(line).ok()?.strip_suffix('\n')?.split_once(' ')?;
            let receipt = match kind {
                "d" => Receipt::Had,
                "u" => Receipt::Uploaded,
                _ => return None,
            };
            Some((u64::from_str_radix(digits, 16).ok().filter(|_| digits.len() == 16)?, receipt))
        };
        let mut content = Self::default();
        for line in bytes.split_inclusive(|&byte| byte == b'\n') {
            match parse_line(line) {
                Some((oid, receipt)) => content.add(oid, receipt),
                None => content.is_corrupt = true,
            }
        }
        content
    }

    fn add(&mut self, oid: ShortOid, receipt: Receipt) {
        let kept = self.receipts.entry(oid).or_insert(receipt);
        *kept = receipt.max(*kept);
    }

    fn encode(&self) -> String {
        self.receipts.iter().map(|(&oid, &receipt)| line(oid, receipt)).collect()
    }
}

/// What the receipts say about one user.
pub struct Holdings {
    own: Content,
    tracked: Content,
}

impl Holdings {
    /// Stops holding it against the user that they have not had an object.
    pub fn excuse(&mut self, oid: Oid) {
        self.tracked.receipts.remove(&short(oid));
    }

    /// Whether the user is known never to have had the object.
    pub fn lacks(&self, oid: Oid) -> bool {
        self.can_tell(oid) && !self.has_had(oid)
    }

    pub fn has_had(&self, oid: Oid) -> bool {
        self.own.receipts.contains_key(&short(oid))
    }

    /// `None` if the receipts cannot tell.
    pub fn has_uploaded(&self, oid: Oid) -> Option<bool> {
        let has_uploaded = self.own.receipts.get(&short(oid)) == Some(&Receipt::Uploaded);
        (has_uploaded || self.can_tell(oid)).then_some(has_uploaded)
    }

    fn can_tell(&self, oid: Oid) -> bool {
        !self.own.is_corrupt && self.tracked.receipts.contains_key(&short(oid))
    }
}

/// The receipts of one store.
pub struct Receipts<'a>(pub &'a Disk);

impl Receipts<'_> {
    pub fn record(&self, user: &str, receipt: Receipt, oids: &[Oid]) {
        let _ = self.append(&file_name_for(user), receipt, oids);
    }

    /// For an object that the store did not have before.
    pub fn record_first_upload(&self, user: &str, oid: Oid) {
        // Without its uploader's receipt, the object must not be held against anyone.
        if self.append(&file_name_for(user), Receipt::Uploaded, &[oid]).is_ok() {
            self.track(&[oid]);
        }
    }

    /// From now on, each object is held against whoever has no receipt for it.
    pub fn track(&self, oids: &[Oid]) {
        let _ = self.append(TRACKED, Receipt::Uploaded, oids);
    }

    /// For when users get objects without a receipt. From then on, no object that is stored so far is held against anyone.
    pub fn stop_tracking(&self) {
        if self.path(TRACKED).exists() {
            let _ = fs::remove_file(self.path(TRACKED));
        }
    }

    /// Gives a user's receipts to their new name, or removes them.
    pub fn hand_over(&self, old: &str, new: Option<&str>) {
        let file = self.path(&file_name_for(old));
        let _ = match new {
            Some(new) => fs::rename(file, self.path(&file_name_for(new))),
            None => fs::remove_file(file),
        };
    }

    pub fn holdings(&self, user: &str) -> Holdings {
        Holdings { own: self.read(&file_name_for(user)), tracked: self.read(TRACKED) }
    }

    /// Drops the receipts of objects that are gone, and repairs corrupt files.
    pub fn prune(&self, list_objects: impl FnOnce() -> Result<Vec<Oid>>) -> Result<()> {
        let names = self.0.names(RECEIPTS).unwrap_or_default();
        if names.is_empty() {
            return Ok(());
        }
        // A receipt is written after its object, so reading them first cannot take a new object for one that is gone.
        let mut gone: HashSet<ShortOid> = names.iter().flat_map(|name| self.read(name).receipts.into_keys()).collect();
        for oid in list_objects()? {
            gone.remove(&short(oid));
        }
        for name in names {
            let _ = self.rewrite(&name, |content, _| {
                content.receipts.retain(|oid, _| !gone.contains(oid));
                true
            });
        }
        Ok(())
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.absolute(&format!("{RECEIPTS}/{name}"))
    }

    fn read(&self, name: &str) -> Content {
        let mut bytes = Vec::new();
        let outcome = File::open(self.path(name)).and_then(|mut file| {
            file.lock_shared()?;
            file.read_to_end(&mut bytes)
        });
        match outcome {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Content { is_corrupt: true, ..Content::default() },
            _ => Content::parse(&bytes),
        }
    }

    fn append(&self, name: &str, receipt: Receipt, oids: &[Oid]) -> anyhow::Result<()> {
        if oids.is_empty() {
            return Ok(());
        }
        let open = || File::options().append(true).open(self.path(name));
        let mut file = open().or_else(|_| {
            let writer = self.0.writer()?;
            writer.create_disposable_directory(RECEIPTS)?;
            writer.open_for_flock(&format!("{RECEIPTS}/{name}"))?;
            anyhow::Ok(open()?)
        })?;
        let lines: String = oids.iter().map(|&oid| line(short(oid), receipt)).collect();
        file.lock_shared()?;
        file.write_all(lines.as_bytes())?;
        let size = file.metadata()?.len();
        drop(file);

        let size_before = size.saturating_sub(lines.len() as u64);
        if size >= MIN_SIZE_TO_COMPACT && size.checked_ilog2() > size_before.checked_ilog2() {
            // A smaller gain would leave the file just below the same limit again.
            let _ = self.rewrite(name, |content, size| content.encode().len() <= size / 2);
        }
        Ok(())
    }

    /// Writes the file anew without repeats, if `change` returns true. It gets the content and the present size.
    fn rewrite(&self, name: &str, change: impl FnOnce(&mut Content, usize) -> bool) -> io::Result<()> {
        let tracked = self.read(TRACKED);
        let mut file = File::options().read(true).write(true).open(self.path(name))?;
        file.lock()?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        let mut content = Content::parse(&bytes);
        if content.is_corrupt && name != TRACKED {
            tracked.receipts.into_keys().for_each(|oid| content.add(oid, Receipt::Had));
        }
        if change(&mut content, bytes.len()) {
            let text = content.encode();
            file.write_all_at(text.as_bytes(), 0)?;
            file.set_len(text.len() as u64)?;
        }
        Ok(())
    }
}
