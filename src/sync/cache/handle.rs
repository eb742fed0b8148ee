//! Finding objects in the cache, and adding them.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::ErrorKind::{NotFound, QuotaExceeded, StorageFull};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{OnceLock, mpsc};
use std::time::{Duration, SystemTime};
use std::{io, iter, thread};

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use super::directory::{Directory, LATEST, USED};
use super::space;
use crate::object::Object;
use crate::sync::links::{are_neighbours, is_linked};
use crate::sync::progress::warn;
use crate::sync::settings::{Settings, expand_home};
use crate::sync::stop;
use crate::sync::transfer::{MIN_DELTA_SIZE, Transfer, total_size};
use crate::text::quoted;
use crate::units;

const DEFAULT_SIZE: &str = "20g";

const FILLS_DISK: &str = "has filled its disk, so its oldest objects go; lower lfs-sync.cacheSize";

/// A file server that is gone does not fail a request, but never answers it.
const TIME_TO_ANSWER: Duration = Duration::from_secs(5);

/// What a checkout needs on the disk beside the objects' bytes.
const ROOM_PER_FILE: u64 = 16 << 10;
const ROOM_FOR_GIT: u64 = 1 << 20;

/// The values of `lfs-sync.cache` and `lfs-sync.cacheSize`, as they were written.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Config {
    directory: String,
    size: String,
}

impl Config {
    /// `None` if there is to be no cache.
    pub fn read(settings: &Settings) -> Option<Self> {
        let directory = settings.get("lfs-sync.cache").filter(|directory| !directory.is_empty())?.to_owned();
        Some(Self { directory, size: settings.get("lfs-sync.cachesize").unwrap_or(DEFAULT_SIZE).to_owned() })
    }

    pub(super) fn parse(&self) -> Result<Directory> {
        let root = expand_home(&self.directory);
        // Each clone and each submodule would take a relative one for another place.
        ensure!(
            root.is_absolute(),
            "lfs-sync.cache is {}; give an absolute path, or one with ~/",
            quoted(&self.directory)
        );
        Ok(Directory { root, limit: units::size(&self.size).context("lfs-sync.cacheSize")? })
    }
}

/// The cache, as the transfers with one server use it.
pub struct Cache {
    config: Config,
    host: String,
    /// Is set at the first use, to `None` if the cache cannot be used.
    opened: OnceLock<Option<Directory>>,
    is_unwritable: AtomicBool,
    /// For the files of all downloads so far, because git may write them only after the last.
    room_for_checkout: AtomicU64,
}

/// An object in a clone, and its path in the work tree if that is known.
pub struct Offer<'a> {
    pub object: Object,
    pub file: PathBuf,
    pub path: &'a str,
}

impl Cache {
    pub fn new(config: Config, host: &str) -> Self {
        let host = host.rsplit('@').next().unwrap_or(host).to_owned();
        Self {
            config,
            host,
            opened: OnceLock::new(),
            is_unwritable: false.into(),
            room_for_checkout: ROOM_FOR_GIT.into(),
        }
    }

    fn directory(&self) -> Option<&Directory> {
        let open = || -> Result<_> {
            let directory = self.config.parse()?;
            let (sender, answer) = mpsc::channel();
            let copy = directory.clone();
            thread::spawn(move || sender.send(copy.create_root().and_then(|()| Directory::list(&copy.path("")))));
            answer.recv_timeout(TIME_TO_ANSWER).map_err(|_| anyhow!("it does not answer"))??;
            Ok(directory)
        };
        let complain = |error: &anyhow::Error| self.warn(&format!("is not used: {error:#}"));
        self.opened.get_or_init(|| open().inspect_err(complain).ok()).as_ref()
    }

    /// Each complaint is shown once.
    pub fn warn(&self, complaint: &str) {
        static SHOWN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
        let message = format!("warning: the cache {} {complaint}", self.config.directory);
        if SHOWN.lock().insert(message.clone()) {
            warn(message);
        }
    }

    /// A file of the right size. Its content has yet to be checked.
    pub fn find(&self, object: Object) -> Option<PathBuf> {
        let has_size =
            |path: &PathBuf| fs::symlink_metadata(path).is_ok_and(|file| file.is_file() && file.len() == object.size);
        Some(self.directory()?.object(object.oid)).filter(has_size)
    }

    pub fn discard_corrupt(&self, file: &Path) {
        let is_in_clones = fs::symlink_metadata(file).is_ok_and(|file| file.is_file() && is_linked(&file));
        let advice = if is_in_clones { "; other clones share that file, so run 'git lfs fsck' in each" } else { "" };
        self.warn(&format!("had a corrupt object, which was not used{advice}"));
        let _ = fs::remove_file(file).or_else(|_| fs::remove_dir_all(file));
    }

    /// Undoes a `chmod` in a clone that shares the file, if it is ours.
    pub fn restore_mode(&self, file: &Path) {
        self.directory().inspect(|directory| directory.set_mode(file));
    }

    /// A cache on the disk of `store` must not be what makes a checkout fail, so it gives up what no clone has.
    pub fn leave_room(&self, store: &Path, downloads: &[&Transfer], uncached_bytes: u64) {
        let Some(directory) = self.directory() else { return };
        let Some(place) = store.ancestors().find(|place| place.exists()) else { return };
        let more = total_size(downloads.iter().copied()).saturating_add(downloads.len() as u64 * ROOM_PER_FILE);
        let needed =
            self.room_for_checkout.fetch_add(more, Relaxed).saturating_add(more).saturating_add(uncached_bytes);
        let lack = fs2::available_space(place).map_or(0, |free| needed.saturating_sub(free));
        if lack > 0 && are_neighbours(&directory.root, place) {
            let wanted = downloads.iter().flat_map(|transfer| iter::once(transfer.object).chain(transfer.base));
            let wanted = wanted.map(|object| directory.object(object.oid)).collect();
            if space::give_back(directory, lack, &wanted).unwrap_or(false) {
                self.warn(FILLS_DISK);
            }
        }
    }

    /// Puts an object last in the order of removal.
    pub fn note_use(&self, file: &Path) {
        let touched = File::options().read(true).write(cfg!(windows)).open(file);
        if touched.and_then(|opened| opened.set_modified(SystemTime::now())).is_err()
            && let Some(directory) = self.directory()
        {
            let _ = directory.publish_empty(&file.with_extension(USED));
        }
    }

    /// A version of this path that is in the cache, from any repository on the host, such as a fork. A shallow clone has
    /// no history that could name one.
    pub fn latest(&self, path: &str) -> Option<Object> {
        space::read_latest(&self.latest_file(self.directory()?, path)).filter(|&object| self.find(object).is_some())
    }

    fn latest_file(&self, directory: &Directory, path: &str) -> PathBuf {
        directory.path(LATEST).join(format!("{:032x}", xxh3_128(format!("{}\0{path}", self.host).as_bytes())))
    }

    /// Adds the objects that it lacks, and then keeps to its limit.
    pub fn add(&self, mut offers: Vec<Offer<'_>>) {
        let Some(directory) = self.directory().filter(|_| !self.is_unwritable.load(Relaxed)) else { return };
        offers.retain(|offer| offer.object.size <= directory.limit && self.find(offer.object).is_none());
        // In steps of a tenth of the limit, so that a large batch does not overshoot it by much.
        let (tenth, mut bytes) = (directory.limit / 10, 0);
        let mut steps = offers.chunk_by(|offer, _| {
            bytes = if bytes > tenth { 0 } else { bytes } + offer.object.size;
            bytes <= tenth
        });
        let add = |step: &[Offer<'_>]| {
            let add_all = || step.iter().try_for_each(|offer| self.add_one(directory, offer));
            space::count(directory, step.iter().map(|offer| offer.object.size).sum(), add_all)?;
            space::keep_within(directory)
        };
        match steps.try_for_each(add).and(space::keep_within(directory)) {
            // Another command may have cleared the cache.
            Err(error) if error.kind() != NotFound => {
                self.is_unwritable.store(true, Relaxed);
                self.warn(&format!("cannot be written: {error}"));
            }
            _ => {}
        }
    }

    fn add_one(&self, directory: &Directory, Offer { object, file, path }: &Offer<'_>) -> io::Result<()> {
        let target = directory.object(object.oid);
        if fs::symlink_metadata(&target).is_ok() && self.find(*object).is_none() {
            self.discard_corrupt(&target);
        }
        // After Ctrl-C, nobody waits for a copy.
        let copy =
            |new: &Path| if stop::is_interrupted() { Err(NotFound.into()) } else { fs::copy(file, new).map(drop) };
        let link_or_copy = |new: &Path| fs::hard_link(file, new).or_else(|_| copy(new));
        let mut published = directory.publish(&target, link_or_copy);
        if published.as_ref().is_err_and(|error| matches!(error.kind(), StorageFull | QuotaExceeded)) {
            self.warn(FILLS_DISK);
            space::make_room(directory, object.size)?;
            published = directory.publish(&target, link_or_copy);
        }
        match published {
            // A prune has taken the file, or another command has cleared the cache.
            Err(error) if error.kind() == NotFound => return Ok(()),
            outcome => outcome?,
        }
        self.note_use(&target);
        if object.size < MIN_DELTA_SIZE || path.is_empty() {
            return Ok(());
        }
        directory.publish(&self.latest_file(directory, path), |new| {
            fs::write(new, format!("{} {}", object.oid, object.size))
        })
    }
}
