//! What a backup costs, beside rsync.

use std::path::Path;

use crate::support::*;
use crate::table::{Goal, bytes_row, memory_row, row};
use crate::{race, settle, timed};

const FILES_PER_COMMIT: usize = 20;

/// Each object is a file of its own at the tip.
pub fn with_objects(count: usize, size: usize) -> Host {
    let host = Host::with("");
    let add = |n: usize| {
        let object = bytes(n as u64, size);
        write(host.object_file(&object), &object);
        (format!("{}/{}/{n}.bin", n / 10_000, n / 100 % 100), pointer(&object))
    };
    let commit = |first: usize| (first..first + FILES_PER_COMMIT).map(add).collect();
    host.import(&host.repo, &history("main", (0..count).step_by(FILES_PER_COMMIT).map(commit)));
    host
}

/// Returns the seconds, and the peak memory of the largest process in MiB, which may be git.
fn back_up(host: &Host, dir: &Path, expected: &str) -> (f64, f64) {
    let report = host.scratch("peak");
    let mut command =
        wrapped(&["/usr/bin/time", "-f", "%M", "-o", report.to_str().unwrap()], host.admin("backup --new").arg(dir));
    settle();
    let time = timed(|| _ = command.ok().says(expected));
    (time, read(report).trim().parse::<f64>().unwrap() / 1024.0)
}

fn rsync(host: &Host, dir: &Path, then: &str) -> f64 {
    settle();
    timed(|| drop(host.sh(&format!("rsync -a repos/ {}/; {then}", dir.display())).ok()))
}

/// The files are emptied to free the cache. They are not deleted, because ext4 is slow to use freshly freed inodes again.
fn discard(dir: &Path) {
    files(dir).iter().for_each(|file| write(file, ""));
}

fn bytes_in(host: &Host, dir: &Path) -> usize {
    host.command("du").arg("-sb").arg(dir).ok().out.split('\t').next().unwrap().parse().unwrap()
}

pub fn beside_rsync() {
    const COUNT: usize = 40_000;
    let host = with_objects(COUNT, (2 << 30) / COUNT);
    let mut dirs = (0..).map(|n| host.scratch(&format!("copy-{n}")));
    let [ours, theirs] = race(5, |contender| {
        let dir = dirs.next().unwrap();
        let time = if contender == 0 { back_up(&host, &dir, "40000 new").0 } else { rsync(&host, &dir, "sync") };
        assert!(bytes_in(&host, &dir) > 2 << 30);
        discard(&dir);
        time
    });
    row("first `backup` of 40,000 objects and 2 GiB", &ours, "`rsync -a` and `sync`", &theirs, Goal::Time(1.5));

    let [backup, copy] = [host.scratch("backup"), host.scratch("copy")];
    back_up(&host, &backup, "40000 new");
    rsync(&host, &copy, "true");
    let [ours, theirs] =
        race(
            9,
            |contender| if contender == 0 { back_up(&host, &backup, ", 0 new").0 } else { rsync(&host, &copy, "true") },
        );
    row("the next one, with nothing new", &ours, "`rsync -a` again", &theirs, Goal::Time(2.0));

    let before = bytes_in(&host, &backup);
    host.admin("repo fork game fork").ok();
    back_up(&host, &backup, "fork: 40000 objects, 0 new");
    bytes_row("what a fork adds to that backup", bytes_in(&host, &backup) - before, "its objects", 2 << 30, 0.01);
}

pub fn ten_times_the_objects() {
    let counts = [400_000, 40_000];
    let hosts = counts.map(|count| with_objects(count, 1000));
    let (mut rounds, mut peak) = ([0, 0], 0.0_f64);
    let mut run = |size: usize, is_first: bool| {
        rounds[size] += usize::from(is_first);
        let (dir, new) =
            (hosts[size].scratch(&format!("backup-{}", rounds[size])), if is_first { counts[size] } else { 0 });
        let (time, memory) = back_up(&hosts[size], &dir, &format!("{} objects, {new} new", counts[size]));
        peak = peak.max(memory);
        time
    };
    let [large, small] = race(3, |size| run(size, true));
    row("first `backup` of 400,000 objects of 1 kB", &large, "a tenth", &small, Goal::Time(12.0));
    let [large, small] = race(3, |size| run(size, false));
    row("the next one, with nothing new", &large, "a tenth", &small, Goal::Time(12.0));
    memory_row("memory of those backups", peak, 128.0);
}
