//! The peak resident memory of git-lfs-sync and its server, as GNU time reports it.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::stage::{Stage, verify};
use crate::support::*;
use crate::table::memory_row;

const MIB: usize = 1 << 20;
const BLOCKS: usize = 5 << 10;

pub fn measure() {
    let stage = Stage::new();
    let (host, report) = (&stage.host, stage.host.scratch("server-peak"));
    let (wrappers, server) = (host.scratch("wrappers"), bin().join("git-lfs-transfer"));
    let line = format!("exec /usr/bin/time -f %M -a -o {} {} \"$@\"", report.display(), server.display());
    script(wrappers.join("git-lfs-transfer"), &line);
    let (path, home) = (format!("{}:/usr/bin:/bin", wrappers.display()), host.home.display());
    let sshd = host.sshd(&format!("Match all\nSetEnv PATH={path} HOME={home}"));
    let relay = Relay::to(sshd.port);
    let alice = stage.alice.clone().via_port(relay.port);

    for (insertion, work) in [("", "a new object of 5 GiB"), ("inserted", "its next version, as a delta")] {
        let object = commit_huge_file(&stage, insertion);
        let client_report = host.scratch("client-peak");
        let mut time = vec!["/usr/bin/time", "-f", "%M", "-a", "-o"];
        time.push(client_report.to_str().unwrap());
        let transfer = |words: &str| {
            let traffic = relay.during(|| wrapped(&time, &alice.git(words)).current_dir(&alice.work).ok());
            assert_eq!(traffic.bytes < BLOCKS * MIB / 100, !insertion.is_empty(), "only a delta is so small");
        };
        transfer("lfs-sync push origin main");
        alice.git("push --no-verify -u origin main").ok();
        fs::remove_file(stage.client_store().join(&object)).unwrap();
        transfer("lfs-sync fetch origin main");
        verify(&stage.client_store().join(&object));
        memory_row(&format!("memory of the client: push and fetch {work}"), take_peak(&client_report), 64.0);
        memory_row("the same, of the server", take_peak(&report), 64.0);
    }
}

/// Writes the object straight into the client's store and commits its pointer, which saves a copy in the work tree.
/// Returns its path in the store.
fn commit_huge_file(stage: &Stage, insertion: &str) -> PathBuf {
    let temporary = stage.host.scratch("huge");
    let (mut file, mut hasher) = (File::create(&temporary).unwrap(), Sha256::new());
    for index in 0..BLOCKS {
        let mut block = bytes(index as u64, MIB);
        if index == BLOCKS / 2 {
            block.extend(insertion.bytes());
        }
        hasher.update(&block);
        file.write_all(&block).unwrap();
    }
    let (oid, size) = (hex(&hasher.finalize()), file.metadata().unwrap().len());
    let directory = Path::new("objects").join(&oid[..2]).join(&oid[2..4]);
    fs::create_dir_all(stage.client_store().join(&directory)).unwrap();
    fs::rename(temporary, stage.client_store().join(&directory).join(&oid)).unwrap();
    let pointer = format!("version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize {size}\n");
    stage.alice.commit("huge.bin", pointer.as_bytes());
    directory.join(oid)
}

/// The largest figure of a report, in MiB. The report is then removed.
fn take_peak(report: &Path) -> f64 {
    // A server may end a moment after its client.
    wait_until("both transfers are reported", || read(report).lines().count() >= 2);
    let peak = read(report).lines().filter_map(|line| line.parse::<u32>().ok()).max().unwrap();
    fs::remove_file(report).unwrap();
    f64::from(peak) / 1024.0
}
