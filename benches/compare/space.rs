//! What `usage`, `expire` and a quota cost.

use crate::stage::{Client, Network, Stage};
use crate::support::*;
use crate::table::{Goal, row};
use crate::{race, settle, timed};

/// Each commit changes two files, and each file has ten versions, of which five are to expire.
pub fn with_versions(commits: usize) -> Host {
    let host = Host::with("[retention \"game\"]\nversions = 5");
    let object = |n: usize| bytes(n as u64, 1000);
    (0..2 * commits).for_each(|n| write(host.object_file(&object(n)), object(n)));
    let version = |n: usize| {
        let file = n % (commits / 5);
        (format!("{}/{}/{file}.bin", file / 200, file / 10 % 20), pointer(&object(n)))
    };
    host.import(&host.repo, &history("main", (0..commits).map(|n| vec![version(2 * n), version(2 * n + 1)])));
    host.admin("hook install game").ok();
    host
}

/// Times a command that moves so many objects to the trash, and then brings them back.
fn moving(host: &Host, command: &str, key: &str, count: usize) -> f64 {
    settle();
    let time = timed(|| assert_eq!(host.report(&format!("{command} --grace 0s"))[key]["objects"], count));
    host.admin("gc --restore game").ok();
    time
}

pub fn usage_and_expire() {
    let commits = [20_000, 2000];
    let hosts = commits.map(with_versions);
    let usage =
        |size: usize| timed(|| assert_eq!(hosts[size].report("usage --grace 0s")["expirable"], commits[size] * 1000));
    let [usage, usage_of_tenth, idle_gc] = race(3, |contender| match contender {
        2 => timed(|| assert_eq!(hosts[0].report("gc --grace 0s")["trashed"]["objects"], 0)),
        size => usage(size),
    });
    row("`usage` of 20,000 commits and 40,000 objects", &usage, "a tenth", &usage_of_tenth, Goal::Time(12.0));
    row("the same", &usage, "`gc`, with nothing to move", &idle_gc, Goal::Time(3.0));

    let [expire, expire_of_tenth, idle_gc] = race(3, |contender| match contender {
        2 => moving(&hosts[0], "gc", "trashed", 0),
        size => moving(&hosts[size], "expire", "expired", commits[size]),
    });
    row("`expire` of half of those objects", &expire, "a tenth", &expire_of_tenth, Goal::Time(12.0));
    row("the same", &expire, "`gc`, with nothing to move", &idle_gc, Goal::Time(3.0));
}

pub fn quota() {
    let stage = Stage::new();
    let Stage { host, alice, .. } = &stage;
    (0..100_000_u32).map(u32::to_be_bytes).for_each(|object| write(host.object_file(&object), object));
    let mut seeds = 0..;
    let [with, without] = race(7, |contender| {
        host.configure(["[quota \"game\"]\nsize = 1t", ""][contender]);
        // A push without the quota has ended the running count, and this starts it again.
        host.upload().batch(&[], &[b"new"]).is(200);
        let objects: Vec<Vec<u8>> = seeds.by_ref().take(1000).map(|seed| bytes(seed, 16 << 10)).collect();
        objects.iter().enumerate().for_each(|(n, object)| write(alice.work.join(format!("{n}.bin")), object));
        alice.commit("README", b"");
        stage.prepare(Client::Stock, Network::Loopback);
        let time = timed(|| drop(alice.push().ok()));
        assert!(objects.iter().all(|object| host.object_file(object).exists()));
        time
    });
    row(
        "loopback: `git push` of 1,000 files to 100,000 objects, with a quota",
        &with,
        "without",
        &without,
        Goal::Time(1.1),
    );
}
