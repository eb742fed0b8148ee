//! `git-lfs-sync`, through a real sshd, with stock git-lfs as the judge of what it leaves behind.

mod bridge;
mod cache;
mod commands;
mod comparison;
mod failures;
mod installed;
mod layouts;
mod legacy;
mod long_link;
mod savings;
mod servers;
mod twins;

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use crate::support::*;

const URL: &str = "server:~/repos/game.git";

/// A host with an sshd behind a relay, and alice, who has started a history.
struct Scene {
    alice: Person,
    relay: Relay,
    _sshd: Daemon,
    host: Host,
}

impl Scene {
    fn new() -> Self {
        Self::on(Host::new(), "")
    }

    fn on(host: Host, sshd_config: &str) -> Self {
        let sshd = host.sshd(sshd_config);
        let relay = Relay::to(sshd.port);
        let scene = Self { alice: Person::new(&host, "alice").via_port(relay.port), relay, _sshd: sshd, host };
        scene.alice.authorize(&scene.host, "");
        scene.alice.start(URL);
        scene
    }

    fn person(&self, name: &str) -> Person {
        let person = Person::new(&self.host, name).via_port(self.relay.port);
        person.authorize(&self.host, "");
        person
    }

    /// Someone who has the commits, and no objects.
    fn person_with_pointers(&self, name: &str) -> Person {
        let person = self.person(name);
        person.clone_from(URL).env("GIT_LFS_SKIP_SMUDGE", "1").ok();
        person
    }
}

impl Person {
    fn sync(&self, words: &str) -> Command {
        self.git(&format!("lfs-sync {words}"))
    }

    /// Pushes the objects with git-lfs-sync, and then the commits without any hook.
    fn sync_push(&self) -> Ran {
        let ran = self.sync("push").ok();
        self.git("push -q --no-verify -u origin HEAD").ok();
        ran
    }

    fn oids(&self) -> BTreeSet<String> {
        oids_in(&self.work.join(".git"))
    }

    #[track_caller]
    fn is_clean(&self) {
        self.git("lfs fsck").ok().says("OK");
        assert_eq!(self.git("status --porcelain").ok().out, "");
    }
}

/// Asserts too that each file there is the object that its name says.
fn oids_in(git_dir: &Path) -> BTreeSet<String> {
    let hash = |file: std::path::PathBuf| {
        let oid = oid(&std::fs::read(&file).unwrap());
        assert!(file.ends_with(&oid), "{} is corrupt", file.display());
        oid
    };
    files(git_dir.join("lfs/objects")).into_iter().map(hash).collect()
}

/// The same bytes, with a dozen small insertions and deletions.
fn edited(seed: u64, original: &[u8]) -> Vec<u8> {
    let (mut rng, mut result) = (fastrand::Rng::with_seed(seed), original.to_vec());
    for _ in 0..12 {
        let at = rng.usize(..result.len() - 100);
        result.splice(at..at + rng.usize(..100), bytes(rng.u64(..), rng.usize(..100)));
    }
    result
}
