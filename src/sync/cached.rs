//! What transfers take from the cache, and what they leave in it.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::mpsc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;
use std::{iter, thread};

use parking_lot::Mutex;

use super::cache::{Cache, Offer};
use super::connection::Connection;
use super::links::{are_neighbours, can_share_bytes};
use super::objects::{LocalObjects, StoreError};
use super::progress::Progress;
use super::transfer::{self, Outcome, Transfer};
use super::{batch, stop};
use crate::object::Object;
use crate::protocol::request::Get;
use crate::protocol::verify::Rejected;

const WINDOW: usize = 1024;

/// So many objects are checked at once.
const THREADS: usize = 4;

/// A command that is killed leaves the cache what it had transferred so long before.
const KEEP_INTERVAL: Duration = Duration::from_millis(250);

/// Serves each download that the cache has and the server would send. Any other stays pending, to be downloaded or refused.
pub fn take(
    connection: &mut Connection,
    transfers: &[&Transfer],
    objects: &LocalObjects,
    on_ref: Option<&str>,
    progress: &Progress,
) -> io::Result<()> {
    let Some(cache) = &objects.cache else { return Ok(()) };
    progress.count_from_cache(0);
    let downloads = Vec::from_iter(transfer::pending(transfers).into_iter().filter(|transfer| !transfer.is_question));
    let (hits, misses): (Vec<_>, Vec<_>) = downloads.iter().partition(|transfer| cache.find(transfer.object).is_some());
    cache.leave_room(&objects.directory, &downloads, transfer::total_size(misses));
    let serve = |transfer: &Transfer| {
        if cache.find(transfer.object).is_some_and(|file| adopt(cache, &file, transfer, objects)) {
            progress.count_from_cache(transfer.object.size);
            progress.advance(transfer.object.size);
            transfer.finish(Outcome::Transferred);
        }
    };
    let (allowed, queue) = mpsc::channel();
    let queue = Mutex::new(queue);
    let next = || queue.lock().recv().ok().filter(|_| !stop::is_requested());
    thread::scope(|scope| {
        for _ in 0..THREADS.min(hits.len()) {
            scope.spawn(|| iter::from_fn(next).for_each(serve));
        }
        ask_server(connection, &hits, on_ref, move |transfer| _ = allowed.send(transfer))
    })
}

/// Calls `allow` for each object that the server would send.
fn ask_server<'a>(
    connection: &mut Connection,
    transfers: &[&'a Transfer],
    on_ref: Option<&str>,
    allow: impl Fn(&'a Transfer),
) -> io::Result<()> {
    if connection.capabilities.is_foreign() {
        let answers = batch::ask(connection, transfers, on_ref)?;
        transfers.iter().zip(answers).filter(|(_, answer)| batch::is_offered(answer)).for_each(|(each, _)| allow(each));
        return Ok(());
    }
    // Our server treats a get of the last byte as a download: the same rights apply, and it leaves the same receipt.
    connection.pipeline(
        transfers,
        WINDOW,
        |transfer, requests| {
            let Object { oid, size } = transfer.object;
            let last_byte = size.saturating_sub(1);
            let get = Get { oid, size: Some(size), offset: last_byte, length: None, is_compressed: false, delta: None };
            requests.get(get, &[], None).map(Some)
        },
        |transfer, (), reply| {
            if reply.refusal()?.is_none() {
                allow(transfer);
            }
            Ok(())
        },
    )
}

/// Returns whether the object is in the clone now.
fn adopt(cache: &Cache, file: &Path, transfer: &Transfer, objects: &LocalObjects) -> bool {
    cache.restore_mode(file);
    let outcome = objects.adopt(transfer.object, file);
    match &outcome {
        Ok(()) => cache.note_use(file),
        // Another command has just removed it, or the download will say that the clone has no room.
        Err(StoreError::Write(error)) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::StorageFull) => {}
        Err(StoreError::Write(error) | StoreError::Rejected(Rejected::Unreadable(error))) => {
            cache.warn(&format!("has an object that cannot be copied: {error}"));
            // The download takes its place.
            if File::open(file).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied) {
                let _ = fs::remove_file(file);
            }
        }
        Err(StoreError::Rejected(_)) => cache.discard_corrupt(file),
    }
    outcome.is_ok()
}

/// While `work` gives the transfers their outcomes, adds the objects that it has downloaded or pushed.
pub fn keep_during(transfers: &[&Transfer], objects: &LocalObjects, work: impl FnOnce()) {
    let Some(cache) = &objects.cache else { return work() };
    let (working, done) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut left = transfers.to_vec();
            while done.recv_timeout(KEEP_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let ended = Vec::from_iter(left.extract_if(.., |transfer| !transfer.is_pending()));
                if !ended.is_empty() {
                    keep(cache, &ended, objects);
                }
            }
            keep(cache, &left, objects);
        });
        work();
        drop(working);
    });
}

fn keep(cache: &Cache, transfers: &[&Transfer], objects: &LocalObjects) {
    let mut offers = Vec::new();
    for transfer in transfers {
        let (object, file) = (transfer.object, objects.path(transfer.object.oid));
        let has_succeeded = matches!(transfer.outcome(), Some(Outcome::Transferred | Outcome::NotNeeded));
        if transfer.is_question || !has_succeeded || !objects.has(object) {
            continue;
        }
        // Where another clone was first, this one gives up its own copy.
        let is_second_copy = |cached: &Path| are_neighbours(&file, cached) && can_share_bytes(cached, &file);
        match cache.find(object) {
            Some(cached) if is_second_copy(&cached) && adopt(cache, &cached, transfer, objects) => {}
            _ => offers.push(Offer { object, file, path: &transfer.path }),
        }
    }
    cache.add(offers);
}
