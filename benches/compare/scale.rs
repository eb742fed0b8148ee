//! Ourselves at two sizes.

use std::fs::File;

use crate::support::*;
use crate::table::{Goal, row};
use crate::{race, settle, timed};

pub fn with_locks(count: usize) -> Host {
    let host = Host::with("[storage]\nfsync = false");
    let mut wire = host.upload();
    (0..count).for_each(|n| drop(wire.lock(&format!("art/level {}/texture {n}.psd", n % 100)).is(201)));
    host.configure("");
    host
}

/// Times the listing of all locks, of which there must be so many.
pub fn list_locks(host: &Host, count: usize) -> f64 {
    let mut wire = host.download();
    let (mut listed, mut cursor) = (0, Some(String::new()));
    let time = timed(|| {
        while let Some(from) = &cursor {
            let page = wire.list(&[&format!("cursor={from}")]).is(200);
            listed += page.body.iter().flatten().filter(|line| line.starts_with(b"lock ")).count();
            cursor = page.argument("next-cursor");
        }
    });
    assert_eq!(listed, count);
    time
}

pub fn locks() {
    let counts = [100_000, 10_000, 0];
    let hosts = counts.map(with_locks);
    settle();
    let [many, few] = race(15, |size| list_locks(&hosts[size], counts[size]));
    row("list 100,000 locks", &many, "10,000", &few, Goal::Time(12.0));

    let (mut wires, mut turn) = ([hosts[0].upload(), hosts[2].upload()], 0);
    let [full, empty] = race(1001, |size| {
        turn += 1;
        timed(|| {
            let id = wires[size].lock(&format!("new {turn}")).is(201).id();
            wires[size].unlock(&id).is(200);
        })
    });
    row("one lock and unlock among 100,000", &full, "empty store", &empty, Goal::Time(2.0));
}

/// So many commits, each with a pointer and its object; as many objects that nothing names; a tenth as many locks.
fn with_history(count: usize) -> Host {
    let host = with_locks(count / 10);
    let object = |n: usize| bytes(n as u64, 16 << 10);
    (0..2 * count).for_each(|n| write(host.object_file(&object(n)), object(n)));
    let path = |n: usize| format!("{}/{}/{}/{n}.bin", n / 1000, n / 100 % 10, n / 10 % 10);
    host.import(&host.repo, &history("main", (0..count).map(|n| vec![(path(n), pointer(&object(n)))])));
    host
}

pub fn upkeep() {
    let counts = [20_000, 2000];
    let hosts = counts.map(with_history);
    settle();
    let [large, small] = race(3, |size| timed(|| assert_eq!(hosts[size].report("fsck")["objects"], 2 * counts[size])));
    row("fsck of 20,000 commits and 40,000 objects", &large, "a tenth", &small, Goal::Time(12.0));

    let [large, small] = race(3, |size| {
        settle();
        let time = timed(|| assert_eq!(hosts[size].report("gc --grace 0s")["trashed"]["objects"], counts[size]));
        hosts[size].admin("gc --restore game").ok();
        time
    });
    row("gc of the same, moving half", &large, "a tenth", &small, Goal::Time(12.0));

    for host in &hosts {
        let tip = host.git("rev-parse main").ok().out;
        write(host.scratch("update"), format!("{} {} refs/heads/main\n", "0".repeat(40), tip.trim()));
        host.git("update-ref -d refs/heads/main").ok();
        std::fs::remove_file(host.object_file(&bytes(7, 16 << 10))).unwrap();
        host.age_objects();
    }
    let [large, small] = race(3, |size| {
        let mut hook = hosts[size].admin("hook pre-receive");
        hook.current_dir(&hosts[size].repo).stdin(File::open(hosts[size].scratch("update")).unwrap());
        settle();
        timed(|| assert_eq!(hook.fails().says("/7.bin").err.lines().count(), 2))
    });
    row("the push hook on the same commits", &large, "a tenth", &small, Goal::Time(12.0));
}
