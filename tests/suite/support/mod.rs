//! The harness. Everything lives in a temporary directory, apart from the machine's own sshd, accounts and
//! git configuration.

mod history;
mod host;
mod http;
mod link;
mod person;
mod process;
mod proxy;
mod relay;
mod s3;
mod wire;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use proptest::test_runner::{Config, RngSeed};
use sha2::{Digest, Sha256};

pub use history::*;
pub use host::*;
pub use http::*;
pub use link::*;
pub use person::*;
pub use process::*;
pub use proxy::*;
pub use relay::*;
pub use s3::*;
pub use wire::*;

/// Bytes that depend on the seed alone.
pub fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn oid(bytes: &[u8]) -> String {
    hex(&Sha256::digest(bytes))
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Writes a file and the directories above it.
pub fn write(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

pub fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.as_ref().display()))
}

pub fn chmod(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

pub fn script(path: impl AsRef<Path>, body: &str) {
    write(&path, format!("#!/bin/sh\n{body}\n"));
    chmod(path, 0o755);
}

/// The path of a file of this project.
pub fn project(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(file)
}

/// The first block of a page of the manual that holds `mark`.
pub fn documented(page: &str, mark: &str) -> String {
    let text = read(project(page));
    let block = text.split("```").skip(1).step_by(2).find(|block| block.contains(mark));
    block.unwrap_or_else(|| panic!("{page} has no block with {mark}")).split_once('\n').unwrap().1.to_owned()
}

/// Everything below a directory, directories too, in order.
pub fn tree(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        paths.push(entry.path());
        if entry.file_type().unwrap().is_dir() {
            paths.extend(tree(entry.path()));
        }
    }
    paths.sort();
    paths
}

pub fn files(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    tree(folder).into_iter().filter(|path| path.is_file()).collect()
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_mins(2);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Runs `work` on so many threads at once.
pub fn in_parallel<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || work(index))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub trait Text {
    fn text(&self) -> String;

    /// Asserts that the text has this part.
    #[track_caller]
    fn says(&self, part: &str) -> &Self {
        assert!(self.text().contains(part), "expected {part:?} in:\n{}", self.text());
        self
    }

    #[track_caller]
    fn lacks(&self, part: &str) -> &Self {
        assert!(!self.text().contains(part), "did not expect {part:?} in:\n{}", self.text());
        self
    }
}

impl Text for str {
    fn text(&self) -> String {
        self.to_owned()
    }
}
