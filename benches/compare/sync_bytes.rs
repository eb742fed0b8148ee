//! How many bytes git-lfs-sync puts on the slow link, in both directions together and with SSH's own.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::stage::{CONTENDERS, Client, Network, Stage, verify};
use crate::support::*;
use crate::table::{bytes_row, resent_row};

const SIZE: usize = 64 << 20;

/// A stage where both sides have `old`, and the client has committed `new` in its place.
fn with_versions(old: &[u8], new: &[u8]) -> Stage {
    let stage = Stage::new();
    stage.alice.commit("file.bin", old);
    stage.first_push(Client::Sync, Network::Loopback);
    stage.alice.commit("file.bin", new);
    stage
}

/// The bytes of a push of the new version, and of a fetch of it.
fn push_and_fetch(client: Client, old: &[u8], new: &[u8]) -> [usize; 2] {
    let stage = with_versions(old, new);
    stage.prepare(client, Network::Slow);
    let pushed = stage.link.bytes_during(|| drop(stage.alice.push().ok()));
    verify(&stage.host.object_file(new));

    let local = stage.client_store().join(object_path(new));
    fs::remove_file(&local).unwrap();
    let fetched = stage.link.bytes_during(|| stage.fetch(client));
    verify(&local);
    [pushed, fetched]
}

pub fn edits() {
    let old = bytes(1, SIZE);
    let (mut new, mut rng) = (old.clone(), fastrand::Rng::with_seed(2));
    for edit in 0..12 {
        let (start, length) = (rng.usize(..SIZE - 10_000), rng.usize(1..1000));
        if edit % 2 == 0 {
            new.splice(start..start, bytes(10 + edit, length));
        } else {
            new.drain(start..start + length);
        }
    }
    let [ours, stock] = CONTENDERS.map(|client| push_and_fetch(client, &old, &new));
    // git-lfs sends the whole file, so its bytes stand for the file's size.
    bytes_row(
        "slow link: push 12 insertions and deletions in 64 MiB of random bytes",
        ours[0],
        "git-lfs",
        stock[0],
        0.03,
    );
    bytes_row("fetch them", ours[1], "git-lfs", stock[1], 0.03);
}

pub fn real_versions() {
    for (package, versions, file) in
        [("sudachidict-core", ["20250825", "20251022"], "system.dic"), ("pyproj", ["3.7.0", "3.7.1"], "proj.db")]
    {
        let [old, new] = versions.map(|version| from_wheel(package, version, file));
        let (ours, theirs) = (push_and_fetch(Client::Sync, &old, &new), rsync(&old, &new));
        let work = format!("slow link: push `{file}` of {package}, {} to {}", versions[0], versions[1]);
        bytes_row(&work, ours[0], "`rsync -z`", theirs[0], 1.1);
        bytes_row("fetch it", ours[1], "`rsync -z`", theirs[1], 1.1);
    }
}

/// The bytes with which rsync updates a file on the server, and one on the client.
fn rsync(old: &[u8], new: &[u8]) -> [usize; 2] {
    let stage = Stage::new();
    stage.prepare(Client::Stock, Network::Slow);
    let (source, target) = (stage.host.scratch("source"), stage.host.scratch("target"));
    write(&source, new);
    let ssh = format!("ssh -F {}", stage.alice.home.join("ssh_config").display());
    [("", "server:"), ("server:", "")].map(|(from, to)| {
        write(&target, old);
        let mut command = stage.alice.command("rsync");
        command.args(["-z", "--ignore-times", "-e", &ssh]);
        command.args([format!("{from}{}", source.display()), format!("{to}{}", target.display())]);
        let bytes = stage.link.bytes_during(|| drop(command.ok()));
        assert!(fs::read(&target).unwrap() == new);
        bytes
    })
}

/// A file of a package on PyPI. It is downloaded once, and kept under `target`.
fn from_wheel(package: &str, version: &str, file: &str) -> Vec<u8> {
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{package}-{version}"));
    if !cache.join(file).exists() {
        fs::create_dir_all(&cache).unwrap();
        let download = tempfile::tempdir_in(&cache).unwrap();
        // The platform is fixed, so that every machine measures the same bytes.
        let mut pip = Command::new("pip");
        pip.args(["download", "--no-deps", "--only-binary=:all:", "--python-version=3.11"]);
        pip.args(["--platform=manylinux2014_x86_64", &format!("{package}=={version}")]).current_dir(&download).ok();
        Command::new("unzip").args(["-j", "*.whl", &format!("*/{file}")]).current_dir(&download).ok();
        fs::rename(download.path().join(file), cache.join(file)).unwrap();
    }
    fs::read(cache.join(file)).unwrap()
}

pub fn cut_connections() {
    let stage = Stage::with_files(1, SIZE);
    let push = || _ = stage.first_push(Client::Sync, Network::Slow);
    let fetch = || _ = stage.first_download(Client::Sync, Network::Slow);
    // All beyond the file's size counts as sent twice, which includes SSH's own bytes.
    let resent = |work: &dyn Fn()| stage.link.bytes_with_cut(SIZE / 10 * 9, work) - SIZE;
    resent_row("slow link: sent twice when a push of 64 MiB is cut at 90%", resent(&push), 8);
    resent_row("the same for a fetch", resent(&fetch), 8);
}
