//! `backup`, `restore`, `fsck --from` and `maintain`.

mod accounts;
mod copies;
mod faults;
mod interruptions;
mod layouts;
mod lost_stores;
mod model;
mod nightly;
mod purges;
mod restoring;
mod rights;
mod rotten_backup;
mod snapshots;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

impl Host {
    pub fn backup_dir(&self) -> PathBuf {
        self.scratch("backup")
    }

    /// `git-lfs-host` with these words, of which `DIR` stands for the backup.
    pub fn with_backup(&self, words: &str) -> Command {
        self.with_backup_of(self, words)
    }

    fn with_backup_of(&self, other: &Host, words: &str) -> Command {
        self.admin(&words.replace("DIR", other.backup_dir().to_str().unwrap()))
    }

    /// Adds a snapshot, and returns its id.
    #[track_caller]
    pub fn back_up(&self) -> String {
        self.with_backup("backup DIR").ok();
        self.snapshot_ids().pop().unwrap()
    }

    fn snapshots(&self) -> Vec<Value> {
        self.with_backup("backup DIR --list --json").ok().json().as_array().unwrap().clone()
    }

    fn snapshot_ids(&self) -> Vec<String> {
        self.snapshots().iter().map(|snapshot| snapshot["id"].as_str().unwrap().to_owned()).collect()
    }

    pub fn backed_up(&self, content: &[u8]) -> PathBuf {
        self.backup_dir().join(object_path(content))
    }

    pub fn git_dir(&self, repo: &str) -> PathBuf {
        self.root.join(format!("{repo}.git"))
    }

    pub fn git_in(&self, repo: &str, words: &str) -> Command {
        let mut command = self.command("git");
        command.arg("-C").arg(self.git_dir(repo)).args(words.split_whitespace());
        command
    }

    pub fn wire_to(&self, repo: &str) -> Wire {
        Wire::open(&mut self.transfer_at(repo, "upload"))
    }

    pub fn download_from(&self, repo: &str) -> Wire {
        Wire::open(&mut self.transfer_at(repo, "download"))
    }

    /// Uploads an object, and then moves a branch to a new commit in which `path` points to it.
    pub fn add_file(&self, repo: &str, branch: &str, path: &str, content: &[u8]) {
        self.wire_to(repo).put(content).is(200);
        self.commit_text(repo, branch, path, &pointer(content));
    }

    pub fn commit_text(&self, repo: &str, branch: &str, path: &str, text: &str) {
        let mut stream = history(branch, [vec![(path.to_owned(), text.to_owned())]]);
        if self.git_in(repo, &format!("rev-parse --verify refs/heads/{branch}")).run().code == Some(0) {
            stream = stream.replacen("data 0\n", &format!("data 0\nfrom refs/heads/{branch}^0\n"), 1);
        }
        self.import(&self.git_dir(repo), &stream);
    }

    fn names(&self) -> Vec<String> {
        serde_json::from_value(self.admin("repo list --json").ok().json()).unwrap()
    }

    /// All that a restore must bring back of a repository, as it looks from outside.
    fn state_of(&self, repo: &str) -> Value {
        let report = |words: &str| self.admin(words).args([repo, "--json"]).run().json()[0].clone();
        let (status, checked) = (report("status"), report("fsck"));
        let file = |name: &str| fs::read_to_string(self.git_dir(repo).join(name)).ok();
        let mut locks = self.wire_to(repo);
        json!({
            "refs": self.git_in(repo, "for-each-ref --format=%(objectname)%(refname)%(symref)").ok().out,
            "head": self.git_in(repo, "symbolic-ref HEAD").run().out,
            "objects": [status["objects"], status["bytes"]],
            "checked": [checked["damaged"], checked["missing"], checked["errors"], checked["expired"]],
            "locks": locks.list(&[]).lines(),
            "files": [file("config"), file("description"), file("hooks/update")],
            "is_guarded": file("hooks/pre-receive").is_some(),
        })
    }

    fn state(&self) -> Value {
        self.names().into_iter().map(|name| (name.clone(), self.state_of(&name))).collect()
    }

    /// The same host with no repositories.
    pub fn emptied(self) -> Self {
        fs::remove_dir_all(&self.root).unwrap();
        fs::create_dir(&self.root).unwrap();
        self
    }

    /// Damages an object of `game` behind the program's back.
    fn rot(&self, content: &[u8]) {
        self.plant(&object_path(content), &flipped(content));
    }
}

fn flipped(content: &[u8]) -> Vec<u8> {
    let mut bytes = content.to_vec();
    bytes[content.len() / 2] ^= 1;
    bytes
}

/// Changes one bit, and nothing else that the file system shows.
fn flip_bit(file: &Path) {
    let modified = file.metadata().unwrap().modified().unwrap();
    chmod(file, 0o644);
    write(file, flipped(&fs::read(file).unwrap()));
    fs::File::open(file).unwrap().set_modified(modified).unwrap();
}

fn contents(directory: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    files(directory).into_iter().map(|file| (file.clone(), fs::read(file).unwrap())).collect()
}

/// A host whose `game` has two versions of a file, a lock and the hooks.
fn in_use(host: Host) -> Host {
    host.add_file("game", "main", "hero.psd", b"first");
    host.add_file("game", "main", "hero.psd", b"second");
    host.upload_as("bob").lock("hero.psd").is(201);
    host.admin("hook install game").ok();
    host
}
