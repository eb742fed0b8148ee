//! Random work and rot between backups. Then random snapshots are restored, and compared with what the host had then.

use fastrand::Rng;

use super::*;

const CONFIG: &str = "[retention \"**\"]\nversions = 2";
const NAMES: [&str; 4] = ["game", "art/game", "art/tools", "site"];

struct Model {
    host: Host,
    rng: Rng,
    /// Each snapshot's id, and the state of the host when it was made.
    snapshots: Vec<(String, Value)>,
    uploaded: Vec<Vec<u8>>,
}

impl Model {
    fn pick<'a>(&mut self, items: &[&'a str]) -> &'a str {
        items[self.rng.usize(..items.len())]
    }

    fn work(&mut self) {
        let names = self.host.names();
        let repo = names[self.rng.usize(..names.len())].clone();
        let (other, branch, path) =
            (self.pick(&NAMES), self.pick(&["main", "topic"]), self.pick(&["a.bin", "b/c.bin"]));
        let (host, is_free) = (&self.host, !names.iter().any(|name| name == other));
        match self.rng.u8(..14) {
            0 => drop(host.git_in(&repo, &format!("update-ref -d refs/heads/{branch}")).ok()),
            // A real push would be refused if it made an expired version current, so this one brings a new one.
            1 if host.git_in(&repo, &format!("update-ref refs/heads/{branch} {branch}~")).run().code == Some(0) => {
                ["a.bin", "b/c.bin"].iter().for_each(|path| self.push(&repo, branch, path));
            }
            2 if is_free => drop(host.admin(&format!("repo rename {repo} {other} --force")).ok()),
            3 if names.len() > 1 => drop(host.admin(&format!("repo delete {repo} --force")).ok()),
            4 if is_free => drop(host.admin(&format!("repo fork {repo} {other}")).ok()),
            3..=5 if is_free => drop(host.admin(&format!("repo create {other}")).ok()),
            6 | 7 => drop(host.admin("expire --all --grace 0s").ok()),
            8 => {
                host.git_in(&repo, "gc -q --prune=now").ok();
                host.admin("gc --all --grace 0s --force").ok();
            }
            9 if host.wire_to(&repo).lock(path).status == 409 => {
                drop(host.admin(&format!("locks release {repo} {path}")).ok())
            }
            _ => self.push(&repo, branch, path),
        }
    }

    fn push(&mut self, repo: &str, branch: &str, path: &str) {
        let content = bytes(self.rng.u64(..), self.rng.usize(1..300));
        self.host.add_file(repo, branch, path, &content);
        self.uploaded.push(content);
    }

    /// Damages an object of `game` that the backup has, and returns it.
    fn rot(&mut self) -> Option<Vec<u8>> {
        let stored = self.host.stored("objects").concat();
        let is_safe = |content: &&Vec<u8>| stored.contains(&oid(content)) && self.host.backed_up(content).exists();
        let content = self.rng.choice(self.uploaded.iter().filter(is_safe).collect::<Vec<_>>())?.clone();
        if self.host.prefix.is_none() {
            // A fork must keep its own bytes.
            fs::remove_file(self.host.object_file(&content)).unwrap();
        }
        self.host.plant(&object_path(&content), &flipped(&content)[..content.len() - self.rng.usize(..2)]);
        Some(content)
    }

    /// The snapshot must have the state from before the rot.
    fn back_up(&mut self) {
        let state = self.host.state();
        let rotten = self.rng.bool().then(|| self.rot()).flatten();
        let ran =
            self.host.with_backup(if self.rng.u8(..6) == 0 { "backup DIR --keep 0s" } else { "backup DIR" }).run();
        assert_eq!(ran.code, Some(rotten.is_some().into()), "{ran:?}");
        if let Some(content) = rotten {
            ran.says(&oid(&content));
            self.host.with_backup("fsck game --repair --from DIR").ok();
            assert_eq!(self.host.state(), state);
        }
        let ids = self.host.snapshot_ids();
        self.snapshots.retain(|(id, _)| ids.contains(id));
        self.snapshots.push((ids.last().unwrap().clone(), state));
    }
}

fn run(seed: u64) {
    let new_host = |is_in_s3: bool| if is_in_s3 { Host::on_s3(CONFIG) } else { Host::with(CONFIG) };
    let host = new_host(seed.is_multiple_of(3));
    let mut model = Model { host, rng: Rng::with_seed(seed), snapshots: Vec::new(), uploaded: Vec::new() };
    for _ in 0..6 {
        (0..7).for_each(|_| model.work());
        model.back_up();
    }
    model.host.with_backup("backup DIR --verify").ok();
    for (id, state) in model.rng.clone().choose_multiple(&model.snapshots, 3) {
        let new = new_host(model.rng.u8(..3) == 0).emptied();
        new.with_backup_of(&model.host, &format!("restore DIR --snapshot {id}")).ok();
        assert_eq!(new.state(), *state, "seed {seed}, snapshot {id}");
    }
}

#[test]
fn with_s3_too_a_random_snapshot_restores_what_the_host_had_then() {
    let seeds = std::env::var("TEST_SEEDS").map_or(4, |count| count.parse().unwrap());
    in_parallel(2, |half| (0..seeds).skip(half).step_by(2).for_each(run));
}
