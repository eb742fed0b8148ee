//! One repository, with a client that uses either git-lfs-sync or stock git-lfs through a stock sshd.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::support::*;
use crate::{settle, timed};

#[derive(Clone, Copy, PartialEq)]
pub enum Client {
    Sync,
    Stock,
}

/// In the order of a race's contenders.
pub const CONTENDERS: [Client; 2] = [Client::Sync, Client::Stock];

#[derive(Clone, Copy)]
pub enum Network {
    Loopback,
    Slow,
    Long,
}

/// As between continents.
pub const LONG: Speed = Speed { round_trip: Duration::from_millis(100), mbit: 1000 };

pub struct Stage {
    pub host: Host,
    pub alice: Person,
    pub link: Link,
    long_link: Link,
    sshd: Daemon,
}

impl Stage {
    pub fn new() -> Self {
        let host = Host::new();
        let sshd = host.sshd("");
        let alice = Person::with_account(&host, &sshd, "alice").with_newer_git_lfs();
        alice.start(&format!("server:{}", host.repo.display()));
        Self { link: Link::to(sshd.port, Speed::SLOW), long_link: Link::to(sshd.port, LONG), host, alice, sshd }
    }

    /// With two commits, of which the second adds so many different files.
    pub fn with_files(count: usize, size: usize) -> Self {
        let stage = Self::new();
        stage.alice.commit("README", b"");
        (1..count).for_each(|n| write(stage.alice.work.join(format!("{n}.bin")), bytes(n as u64, size)));
        stage.alice.commit("0.bin", &bytes(0, size));
        stage
    }

    /// Sets the client up for the next command.
    pub fn prepare(&self, client: Client, network: Network) {
        self.alice.clone().via(&self.sshd);
        self.alice.git(if client == Client::Sync { "lfs-sync install" } else { "lfs-sync uninstall" }).ok();
        self.alice.clone().via_port(match network {
            Network::Loopback => self.sshd.port,
            Network::Slow => self.link.port,
            Network::Long => self.long_link.port,
        });
        settle();
    }

    pub fn server_store(&self) -> PathBuf {
        self.host.repo.join("lfs")
    }

    pub fn client_store(&self) -> PathBuf {
        self.alice.work.join(".git/lfs")
    }

    /// Times the first `git push` to an empty server.
    pub fn first_push(&self, client: Client, network: Network) -> f64 {
        let expected = verified_objects(&self.client_store());
        self.clear(&self.server_store());
        self.host.git("update-ref -d refs/heads/main").ok();
        self.alice.git("update-ref -d refs/remotes/origin/main").ok();
        self.prepare(client, network);
        let time = timed(|| drop(self.alice.push().ok()));
        assert!(verified_objects(&self.server_store()) == expected);
        time
    }

    /// Times a fetch into an empty store.
    pub fn first_download(&self, client: Client, network: Network) -> f64 {
        self.download(client, network, || self.fetch(client))
    }

    /// Times a plain `git pull` of the last commit, which the repository does not have yet.
    pub fn pull(&self, client: Client, network: Network) -> f64 {
        let forget = ["reset -q --hard HEAD~", "update-ref refs/remotes/origin/main HEAD", "update-ref -d ORIG_HEAD"];
        for words in forget.into_iter().chain(["reflog expire --expire=all --all", "gc -q --prune=now"]) {
            self.alice.git(words).ok();
        }
        let time = self.download(client, network, || drop(self.alice.git("pull").ok()));
        assert!(pointer(&fs::read(self.alice.work.join("0.bin")).unwrap()) == self.alice.git("show :0.bin").ok().out);
        time
    }

    fn download(&self, client: Client, network: Network, command: impl FnOnce()) -> f64 {
        self.clear(&self.client_store());
        self.prepare(client, network);
        let time = timed(command);
        assert!(verified_objects(&self.client_store()) == verified_objects(&self.server_store()));
        time
    }

    pub fn fetch(&self, client: Client) {
        self.alice.git(if client == Client::Sync { "lfs-sync fetch" } else { "lfs fetch" }).ok();
    }

    fn clear(&self, store: &Path) {
        // The files are emptied, or the cache would grow into fresh memory, which is slow on a virtual machine. They are
        // not deleted, because ext4 is slow to use freshly freed inodes again.
        files(store.join("objects")).iter().for_each(|file| write(file, ""));
        let _ = fs::rename(store, tempfile::tempdir_in(self.host.scratch("")).unwrap().keep());
    }
}

/// The names of a store's objects. There must be some, and each must have the content that its name says.
pub fn verified_objects(store: &Path) -> Vec<String> {
    let names: Vec<String> = files(store.join("objects")).iter().map(|file| verify(file)).collect();
    assert!(!names.is_empty());
    names
}

/// Checks an object against its name, and returns that.
pub fn verify(path: &Path) -> String {
    let (mut file, mut hasher, mut buffer) = (File::open(path).unwrap(), Sha256::new(), vec![0; 64 << 10]);
    while let count @ 1.. = file.read(&mut buffer).unwrap() {
        hasher.update(&buffer[..count]);
    }
    let oid = hex(&hasher.finalize());
    assert!(path.ends_with(&oid), "{} is corrupt", path.display());
    oid
}
