//! The static programs of `contrib/release`, which have musl, beside the usual build.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::{fs, mem, thread};

use crate::stage::{Client, Network, Stage};
use crate::support::*;
use crate::table::{Goal, row};
use crate::{backup, race, scale, settle, space, timed};

/// All commands find the programs through one link, which leads to each build in turn.
struct Builds<'a> {
    link: &'a Path,
    /// The static one, and the usual one.
    dirs: [&'a Path; 2],
}

impl Builds<'_> {
    fn switch_to(&self, contender: usize) {
        let _ = fs::remove_file(self.link);
        symlink(self.dirs[contender], self.link).unwrap();
    }

    fn compare(&self, work: &str, rounds: usize, mut run: impl FnMut() -> f64) {
        let [ours, usual] = race(rounds, |contender| {
            self.switch_to(contender);
            run()
        });
        row(&format!("static build: {work}"), &ours, "the usual one", &usual, Goal::None);
    }
}

pub fn beside_the_usual_one() {
    let dir = tempfile::tempdir().unwrap();
    let link = dir.path().join("bin").leak();
    let usual = mem::replace(&mut *BIN.lock().unwrap(), link);
    let musl = usual.with_file_name(format!("{}-unknown-linux-musl/release", std::env::consts::ARCH));
    assert!(musl.join("git-lfs-host").exists(), "{} has no programs; run contrib/release", musl.display());
    let builds = Builds { link, dirs: [&musl, usual] };
    builds.switch_to(1);
    transfers(&builds);
    requests(&builds);
    upkeep(&builds);
    *BIN.lock().unwrap() = usual;
}

fn transfers(builds: &Builds<'_>) {
    for (count, size, files) in [(1000, 16 << 10, "1,000 files of 16 KiB"), (1, 256 << 20, "one file of 256 MiB")] {
        let stage = Stage::with_files(count, size);
        for (client, name) in [(Client::Stock, "git-lfs"), (Client::Sync, "git-lfs-sync")] {
            builds.compare(&format!("{name} pushes {files}"), 7, || stage.first_push(client, Network::Loopback));
            builds.compare(&format!("{name} fetches {files}"), 7, || stage.first_download(client, Network::Loopback));
        }
    }
}

fn requests(builds: &Builds<'_>) {
    let host = scale::with_locks(100_000);
    builds.compare("list 100,000 locks", 9, || scale::list_locks(&host, 100_000));

    let objects = Vec::from_iter((0..100).map(|seed| bytes(seed, 100)));
    let (objects, mut wire) = (Vec::from_iter(objects.iter().map(Vec::as_slice)), host.upload());
    objects.iter().for_each(|object| drop(wire.put(object).is(200)));
    builds.compare("8 HTTP clients each ask for 100 batches of 100 objects", 7, || {
        let _server = host.serve("");
        let api = host.api("alice", "download");
        let client = || (0..100).for_each(|_| drop(api.batch("download", &objects).is(200)));
        timed(|| thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(client)))))
    });
}

fn upkeep(builds: &Builds<'_>) {
    let host = space::with_versions(20_000);
    builds.compare("`usage` of 20,000 commits and 40,000 objects", 5, || {
        timed(|| assert_eq!(host.report("usage --grace 0s")["expirable"], 20_000_000))
    });
    let host = backup::with_objects(40_000, 1000);
    let mut dirs = (0..).map(|n| host.scratch(&format!("backup-{n}")));
    builds.compare("first `backup` of 40,000 objects of 1 kB", 5, || {
        settle();
        timed(|| _ = host.admin("backup --new").arg(dirs.next().unwrap()).ok().says("40000 new"))
    });
}
