//! Runs us and a baseline in turn, checks what each run moved, and prints medians and ratios.
//!
//! `cargo bench --bench compare -- PEER [GROUP...]`, where PEER is scutiger-lfs's `git-lfs-transfer`. A GROUP
//! selects every group whose name starts with it.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run should stop")]
#![allow(clippy::disallowed_methods, reason = "only the programs trace their children")]

mod archive;
mod backup;
mod guard;
mod memory;
mod real_client;
mod scale;
mod space;
mod stage;
mod stale;
mod static_build;
mod streams;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/suite/support/mod.rs"]
mod support;
mod sync_bytes;
mod sync_cache;
mod sync_memory;
mod sync_time;
mod table;

use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;

type Group = (&'static str, fn(&Path));

const GROUPS: [Group; 29] = [
    ("sync-small", |_| sync_time::small_files()),
    ("sync-edits", |_| sync_bytes::edits()),
    ("sync-versions", |_| sync_bytes::real_versions()),
    ("sync-large", |_| sync_time::incompressible_file()),
    ("sync-long-time", |_| sync_time::long_link()),
    ("sync-long-memory", |_| sync_memory::on_the_long_link()),
    ("sync-cache-warm", |_| sync_cache::warm_clone()),
    ("sync-cache-many", |_| sync_cache::many_objects()),
    ("sync-cut", |_| sync_bytes::cut_connections()),
    ("sync-memory", |_| sync_memory::measure()),
    ("sync-scale", |_| sync_time::ten_times_the_files()),
    ("stale-lock", |_| stale::checked_lock()),
    ("stale-receipts", |_| stale::receipts()),
    ("space-expire", |_| space::usage_and_expire()),
    ("space-quota", |_| space::quota()),
    ("backup-rsync", |_| backup::beside_rsync()),
    ("backup-scale", |_| backup::ten_times_the_objects()),
    ("guard", |_| guard::hook()),
    ("archive", |_| archive::measure()),
    ("static", |_| static_build::beside_the_usual_one()),
    ("upload", streams::upload),
    ("download", streams::download),
    ("start", streams::start),
    ("large", real_client::one_large_file),
    ("small", real_client::many_small_files),
    ("locks", |_| scale::locks()),
    ("http", |_| streams::http()),
    ("memory", |_| memory::measure()),
    ("upkeep", |_| scale::upkeep()),
];

fn main() -> ExitCode {
    let mut words = std::env::args().skip(1).filter(|word| word != "--bench");
    let peer = words.next().and_then(|peer| std::fs::canonicalize(peer).ok());
    let (chosen, names) = (words.collect::<Vec<_>>(), GROUPS.map(|(name, _)| name));
    let is_known = |prefix: &String| names.iter().any(|name| name.starts_with(prefix));
    let Some(peer) = peer.filter(|_| chosen.iter().all(is_known)) else {
        eprintln!("usage: cargo bench --bench compare -- PEER [{}]...", names.join("|"));
        return ExitCode::FAILURE;
    };
    println!("{}", table::HEAD);
    for (_, run) in
        GROUPS.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|prefix| name.starts_with(prefix)))
    {
        run(&peer);
    }
    ExitCode::SUCCESS
}

/// Seconds.
fn timed(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// Writes out what the last run left in the cache, which the next must not pay for.
fn settle() {
    rustix::fs::sync();
}

/// Like `race_without_warm_up`, after one round that does not count.
fn race<const N: usize>(rounds: usize, run: impl FnMut(usize) -> f64) -> [Vec<f64>; N] {
    race_without_warm_up(rounds + 1, run).map(|times| times[1..].to_vec())
}

/// The times of each contender, round by round. They take turns, in an order that rotates.
fn race_without_warm_up<const N: usize>(rounds: usize, mut run: impl FnMut(usize) -> f64) -> [Vec<f64>; N] {
    let mut times = [(); N].map(|()| Vec::new());
    for round in 0..rounds {
        // Backwards too, so that none always inherits what the same other one left.
        let step = if (round / N).is_multiple_of(2) { 1 } else { N - 1 };
        for contender in (0..N).map(|turn| (turn * step + round) % N) {
            times[contender].push(run(contender));
        }
    }
    times
}
