//! Stock git-lfs through a stock sshd.

use std::fs;
use std::path::Path;

use crate::support::*;
use crate::table::{Goal, row};
use crate::{race, settle, timed};

const LARGE_ROUNDS: usize = 3;
/// Here the servers do a small part of the work, so only a large difference between them shows.
const SMALL_ROUNDS: usize = 5;

/// One client and three servers on one repository: ours, the peer, and ours with fsync off.
struct Stage {
    host: Host,
    servers: [Daemon; 3],
    alice: Person,
    count: usize,
}

impl Stage {
    fn new(peer: &Path, count: usize, size: usize) -> Self {
        let host = Host::new();
        fs::create_dir(host.scratch("peer")).unwrap();
        std::os::unix::fs::symlink(peer, host.scratch("peer/git-lfs-transfer")).unwrap();
        write(host.scratch("no-fsync"), "[storage]\nfsync = false\n");
        let servers = [
            (bin(), "/dev/null".into()),
            (&host.scratch("peer"), "/dev/null".into()),
            (bin(), host.scratch("no-fsync")),
        ]
        .map(|(folder, config): (&Path, std::path::PathBuf)| {
            let (folder, config, home) = (folder.display(), config.display(), host.home.display());
            host.sshd(&format!("Match all\nSetEnv PATH={folder}:/usr/bin:/bin HOME={home} LFS_HOST_CONFIG={config}"))
        });
        let alice = Person::with_account(&host, &servers[0], "alice");
        // The peer does not know the lock request that git-lfs 3.3.0 sends before a push.
        alice.git("config --global lfs.locksverify false").ok();
        // Over a shared connection, git-lfs 3.3.0 would wait for the peer for ever.
        alice.git("config --global lfs.ssh.automultiplex false").ok();
        alice.start(&format!("server:{}", host.repo.display()));
        (1..count).for_each(|n| write(alice.work.join(format!("{n}.bin")), bytes(n as u64, size)));
        alice.commit("0.bin", &bytes(0, size));
        Self { host, servers, alice, count }
    }

    /// Times a command that must fill `lfs`, which is first put out of the way.
    fn time(&self, contender: usize, words: &str, lfs: &Path) -> f64 {
        let alice = self.alice.clone().via(&self.servers[contender]);
        settle();
        // Emptied, or the cache would grow into fresh memory, which is slow on a virtual machine. But not deleted,
        // because ext4 is slow to use freshly freed inodes again.
        files(lfs.join("objects")).iter().for_each(|file| write(file, ""));
        let _ = fs::rename(lfs, tempfile::tempdir_in(self.host.scratch("")).unwrap().keep());
        settle();
        let time = timed(|| drop(alice.git(words).ok()));
        let objects = files(lfs.join("objects"));
        assert!(
            objects.len() == self.count && objects.iter().all(|file| file.ends_with(oid(&fs::read(file).unwrap())))
        );
        time
    }

    fn push(&self, contender: usize) -> f64 {
        self.time(contender, "lfs push origin main", &self.host.repo.join("lfs"))
    }

    fn fetch(&self, contender: usize) -> f64 {
        self.time(contender, "lfs fetch origin main", &self.alice.work.join(".git/lfs"))
    }
}

pub fn one_large_file(peer: &Path) {
    let stage = Stage::new(peer, 1, 256 << 20);
    let [ours, theirs] = race(LARGE_ROUNDS, |contender| stage.push(contender));
    row("git-lfs through sshd: push one file of 256 MiB", &ours, "peer", &theirs, Goal::Time(1.0));
    let [ours, theirs] = race(LARGE_ROUNDS, |contender| stage.fetch(contender));
    row("fetch it", &ours, "peer", &theirs, Goal::Time(1.0));
}

pub fn many_small_files(peer: &Path) {
    let stage = Stage::new(peer, 1000, 16 << 10);
    let [ours, theirs, unsynced] = race(SMALL_ROUNDS, |contender| stage.push(contender));
    row("git-lfs through sshd: push 1,000 files of 16 KiB, fsync on", &ours, "peer", &theirs, Goal::Time(1.15));
    row("the same, fsync off", &unsynced, "peer", &theirs, Goal::Time(1.0));
    let [ours, theirs] = race(SMALL_ROUNDS, |contender| stage.fetch(contender));
    row("fetch them", &ours, "peer", &theirs, Goal::Time(1.0));
}
