//! The time and the memory of an archive with LFS files.

use crate::stage::{Client, Network, Stage};
use crate::support::*;
use crate::table::{Goal, memory_row, row};
use crate::{race, timed};

pub fn measure() {
    let stage = Stage::with_files(1000, 16 << 10);
    let Stage { host, alice, .. } = &stage;
    host.configure("[archive]\nlfs = true");
    stage.first_push(Client::Stock, Network::Loopback);
    write(host.authorized_keys(), "");
    alice.authorize(host, "command=\"git-lfs-shell --user alice\"");
    stage.prepare(Client::Stock, Network::Slow);
    let [archive, clone] = race(3, |contender| {
        let commands =
            ["git archive --remote=server:game main | tar -xC ../copy", "git clone -q --depth 1 server:game ../copy"];
        alice.sh("rm -rf ../copy; mkdir ../copy").ok();
        let time = timed(|| drop(alice.sh(commands[contender]).ok()));
        alice.sh("diff -r -x .git . ../copy").ok();
        time
    });
    row("slow link: `git archive` of 1,000 files of 16 KiB", &archive, "a shallow clone", &clone, Goal::None);

    stage.prepare(Client::Stock, Network::Loopback);
    alice.sh("head -c 2G /dev/urandom >large.bin; git add -A; git commit -qm large; git push origin main").ok();
    let report = host.scratch("peak");
    write(host.authorized_keys(), "");
    alice.authorize(
        host,
        &format!("command=\"/usr/bin/time -f %M -o {} git-lfs-shell --user alice\"", report.display()),
    );
    for (format, unpack) in [("tar", "tar -xOf"), ("tar.gz", "tar -xOzf"), ("zip", "unzip -p")] {
        let archive = format!("git archive --remote=server:game --format={format} main large.bin >../out");
        alice.sh(&format!("{archive}; {unpack} ../out | cmp - large.bin")).ok();
        let peak = read(&report).trim().parse::<f64>().unwrap() / 1024.0;
        memory_row(&format!("memory of the server for a {format} with a file of 2 GiB"), peak, 64.0);
    }
}
