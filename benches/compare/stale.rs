//! What the check for stale locks costs.

use crate::stage::{Client, Network, Stage};
use crate::support::*;
use crate::table::{Goal, row};
use crate::{race, timed};

/// The rule keeps the account from being an admin, whose second request would be granted.
const REFUSE: &str = "[locks]\nstale = refuse\n[repo \"game\"]\nwrite = @all";

/// 40,000 files in 400 directories.
fn path(file: usize) -> String {
    format!("{}/{}/{file}.bin", file / 2000, file / 100 % 20)
}

fn version(file: usize, number: usize) -> (String, String) {
    (path(file), pointer(format!("{file} {number}").as_bytes()))
}

/// 20,000 commits, and 200 branches that left `main` at even intervals, each with a change of its own. File 0 changes on
/// `main` all the time, so nearly every branch has an older version of it.
fn import_history(host: &Host) {
    let commit = |n: usize| match n {
        0 => (0..40_000).map(|file| version(file, 0)).collect(),
        _ => vec![version(if n.is_multiple_of(50) { 0 } else { 1000 + n * 7919 % 39_000 }, n)],
    };
    host.import(&host.repo, &history("main", (0..20_000).map(commit)));
    let commits = host.git("rev-list main").ok().out;
    let branch = |(n, start): (usize, &str)| {
        format!("reset refs/heads/b{n}\nfrom {start}\n{}", history(&format!("b{n}"), [vec![version(2 + n, 1)]]))
    };
    host.import(&host.repo, &commits.lines().step_by(100).enumerate().map(branch).collect::<String>());
    // As git does by itself on a server. This also writes the commit graph.
    host.git("gc -q").ok();
}

pub fn checked_lock() {
    let stage = Stage::new();
    let Stage { host, alice, .. } = &stage;
    import_history(host);
    host.configure(REFUSE);
    alice.commit("README", b"");
    stage.prepare(Client::Stock, Network::Slow);
    for (work, file, status) in [
        ("a checked lock among 200 branches, 20,000 commits and 40,000 files", 1, 201),
        ("the same, where the branches have older versions", 0, 201),
        ("the same, refused because one has a newer version", 2, 400),
    ] {
        let [check, whole] = race(5, |contender| {
            let mut wire = host.upload();
            let time = match contender {
                0 => timed(|| {
                    drop(wire.ask(&["lock", &format!("path={}", path(file)), "refname=refs/heads/main"]).is(status))
                }),
                _ => timed(|| assert_eq!(alice.git("lfs lock").arg(path(file)).run().code == Some(0), status == 201)),
            };
            wire.list(&[]).listed("lock").iter().for_each(|id| drop(wire.unlock(id).is(200)));
            time
        });
        row(work, &check, "all of `git lfs lock` on the slow link", &whole, Goal::Time(0.25));
    }
}

pub fn receipts() {
    let stage = Stage::with_files(1000, 16 << 10);
    stage.host.configure(REFUSE);
    stage.first_push(Client::Sync, Network::Loopback);
    let [with, without] = race(9, |contender| {
        stage.host.configure(&[REFUSE.to_owned(), REFUSE.replace("refuse", "allow")][contender]);
        stage.first_download(Client::Stock, Network::Loopback)
    });
    assert!(files(stage.server_store().join("host/receipts")).iter().any(|file| read(file).lines().count() >= 1000));
    row("loopback: `git lfs fetch` of 1,000 files, with receipts", &with, "without", &without, Goal::Time(1.05));
}
