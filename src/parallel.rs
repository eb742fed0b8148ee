//! The same work on many items, on several threads.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

/// The results in the order of the items. Each thread takes the next item when it is free.
pub fn in_parallel<T: Sync, R: Send + Sync>(items: &[T], threads: usize, work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let results: Vec<OnceLock<R>> = items.iter().map(|_| OnceLock::new()).collect();
    let next = AtomicUsize::new(0);
    let drain = || {
        while let index = next.fetch_add(1, Ordering::Relaxed)
            && index < items.len()
        {
            results[index].get_or_init(|| work(&items[index]));
        }
    };
    thread::scope(|scope| {
        for _ in 1..threads.min(items.len()) {
            scope.spawn(drain);
        }
        drain();
    });
    results.into_iter().filter_map(OnceLock::into_inner).collect()
}

/// Like `in_parallel`, but begins no more work after an error.
pub fn try_in_parallel<T: Sync, R: Send + Sync, E: Send + Sync>(
    items: &[T],
    threads: usize,
    work: impl Fn(&T) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    let has_failed = AtomicBool::new(false);
    let work = |item: &T| {
        (!has_failed.load(Ordering::Relaxed))
            .then(|| work(item).inspect_err(|_| has_failed.store(true, Ordering::Relaxed)))
    };
    in_parallel(items, threads, work).into_iter().flatten().collect()
}
