//! The peak resident memory of git-lfs-sync and its server, as GNU time reports it.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::stage::{LONG, Stage, verified_objects, verify};
use crate::support::*;
use crate::table::memory_row;

const MIB: usize = 1 << 20;
const BLOCKS: usize = 5 << 10;

/// An sshd whose git-lfs-transfer adds its peak to the file `server-peak`.
fn measuring_sshd(host: &Host) -> Daemon {
    let (wrappers, server) = (host.scratch("wrappers"), bin().join("git-lfs-transfer"));
    let report = host.scratch("server-peak");
    let line = format!("exec /usr/bin/time -f %M -a -o {} {} \"$@\"", report.display(), server.display());
    script(wrappers.join("git-lfs-transfer"), &line);
    let (path, home) = (format!("{}:/usr/bin:/bin", wrappers.display()), host.home.display());
    host.sshd(&format!("Match all\nSetEnv PATH={path} HOME={home}"))
}

/// Runs git, and adds its peak to the file `client-peak`.
fn measured_git(host: &Host, person: &Person, words: &str) {
    let report = host.scratch("client-peak");
    wrapped(&["/usr/bin/time", "-f", "%M", "-a", "-o", report.to_str().unwrap()], &person.git(words)).ok();
}

fn print_peaks(host: &Host, work: &str, sessions: usize) {
    memory_row(
        &format!("memory of the client: push and fetch {work}"),
        take_peak(&host.scratch("client-peak"), 2),
        64.0,
    );
    memory_row("the same, of the server", take_peak(&host.scratch("server-peak"), sessions), 64.0);
}

/// Each session has its own buffers for compression.
pub fn on_the_long_link() {
    let stage = Stage::new();
    let (host, sshd) = (&stage.host, measuring_sshd(&stage.host));
    let alice = stage.alice.clone().via_port(Link::to(sshd.port, LONG).port);
    let compressible = |seed, size| bytes(seed, size).iter().map(|byte| byte % 32).collect::<Vec<u8>>();
    (0..64).for_each(|n| write(alice.work.join(format!("{n}.bin")), compressible(n, 8 * MIB)));
    alice.commit("large.bin", &compressible(64, 512 * MIB));
    measured_git(host, &alice, "lfs-sync push origin main");
    fs::remove_dir_all(stage.client_store()).unwrap();
    measured_git(host, &alice, "lfs-sync fetch origin main");
    assert_eq!(verified_objects(&stage.client_store()).len(), 65);
    print_peaks(host, "512 MiB and 64 times 8 MiB that compress, on the long link", 18);
}

pub fn measure() {
    let stage = Stage::new();
    let (host, sshd) = (&stage.host, measuring_sshd(&stage.host));
    let relay = Relay::to(sshd.port);
    let alice = stage.alice.clone().via_port(relay.port);

    for (insertion, work) in [("", "a new object of 5 GiB"), ("inserted", "its next version, as a delta")] {
        let object = commit_huge_file(&stage, insertion);
        let transfer = |words: &str| {
            let traffic = relay.during(|| measured_git(host, &alice, words));
            assert_eq!(traffic.bytes < BLOCKS * MIB / 100, !insertion.is_empty(), "only a delta is so small");
        };
        transfer("lfs-sync push origin main");
        alice.git("push --no-verify -u origin main").ok();
        fs::remove_file(stage.client_store().join(&object)).unwrap();
        transfer("lfs-sync fetch origin main");
        verify(&stage.client_store().join(&object));
        print_peaks(host, work, 2);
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
fn take_peak(report: &Path, processes: usize) -> f64 {
    // A server may end a moment after its client.
    wait_until("all are reported", || read(report).lines().count() >= processes);
    let peak = read(report).lines().filter_map(|line| line.parse::<u32>().ok()).max().unwrap();
    fs::remove_file(report).unwrap();
    f64::from(peak) / 1024.0
}
