//! What the cache of git-lfs-sync saves and costs.

use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use crate::stage::{Client, Network, Stage, verified_objects, verify};
use crate::support::*;
use crate::table::{Goal, bytes_row, row};
use crate::{race, settle, timed};

fn use_cache(stage: &Stage, cache: &Path) {
    stage.alice.git("config --global lfs-sync.cache").arg(cache).ok();
}

/// The files are emptied and not deleted, for the reason that `Stage::clear` gives.
fn empty_work_tree(person: &Person) {
    files(&person.work).iter().filter(|file| file.parent() == Some(&person.work)).for_each(|file| write(file, ""));
    fs::rename(&person.work, tempfile::tempdir_in(&person.home).unwrap().keep()).unwrap();
    fs::create_dir(&person.work).unwrap();
}

/// A virtual machine may hand freed memory back to its host after two seconds, and writing to that again takes up to three
/// times as long. Without the pause, only the checkout that starts at once would be spared.
fn settle_memory() {
    settle();
    thread::sleep(Duration::from_secs(5));
}

pub fn warm_clone() {
    const SIZE: usize = (1 << 30) / 1000;
    let stage = Stage::with_files(1000, SIZE);
    use_cache(&stage, &stage.host.scratch("cache"));
    stage.prepare(Client::Sync, Network::Loopback);
    stage.alice.push().ok();
    stage.prepare(Client::Stock, Network::Slow);
    let url = format!("server:{}", stage.host.repo.display());
    let mut bob = stage.alice.clone().with_ssh_variable();
    bob.work = bob.home.join("clone");
    fs::create_dir(&bob.work).unwrap();

    let mut wire_bytes = 0;
    let time_in_empty_tree = |work: &mut dyn FnMut()| {
        empty_work_tree(&bob);
        settle_memory();
        timed(work)
    };
    let [ours, checkout, pointers] = race(7, |contender| match contender {
        0 => {
            let mut clone = bob.git(&format!("lfs-sync clone {url} ."));
            let time = time_in_empty_tree(&mut || wire_bytes = stage.link.bytes_during(|| drop(clone.ok())));
            assert_eq!(verified_objects(&bob.work.join(".git/lfs")).len(), 1000);
            bob.has("999.bin", &bytes(999, SIZE));
            time
        }
        1 => {
            empty_work_tree(&bob);
            bob.git("clone -q --no-checkout").arg(&stage.host.repo).arg(".").ok();
            fs::create_dir(bob.work.join(".git/lfs")).unwrap();
            bob.command("cp").arg("-al").arg(stage.client_store().join("objects")).arg(".git/lfs").ok();
            settle_memory();
            let time = timed(|| drop(bob.git("checkout -qf main").ok()));
            bob.has("999.bin", &bytes(999, SIZE));
            time
        }
        _ => {
            time_in_empty_tree(&mut || drop(bob.git(&format!("clone -q {url} .")).env("GIT_LFS_SKIP_SMUDGE", "1").ok()))
        }
    });
    let allowed: Vec<f64> = checkout.iter().zip(&pointers).map(|(checkout, clone)| 1.5 * checkout + clone).collect();
    let work = "slow link: `clone` of 1 GiB in 1,000 files, with a warm cache";
    row(work, &ours, "1.5 local checkouts and a clone without objects", &allowed, Goal::Time(1.0));
    row("the same", &ours, "one local checkout by git-lfs", &checkout, Goal::None);
    bytes_row("the same", wire_bytes, "its objects", 1000 * SIZE, 0.02);
}

/// Each fetch adds its objects to the cache, and so has to see to its size.
pub fn many_objects() {
    let stage = Stage::with_files(100, 16 << 10);
    stage.alice.push().ok();
    let caches = ["full", "empty"].map(|name| stage.host.scratch(name));
    let object_in = |cache: &Path, oid: &str| cache.join("lfs-sync-1/objects").join(&oid[..2]).join(oid);
    for content in (0..100_000).map(|number: u32| number.to_string()) {
        write(object_in(&caches[0], &oid(content.as_bytes())), content);
    }
    let [full, empty] = race(21, |contender| {
        use_cache(&stage, &caches[contender]);
        let time = stage.first_download(Client::Sync, Network::Loopback);
        for object in files(stage.client_store().join("objects")) {
            fs::remove_file(object_in(&caches[contender], &verify(&object))).unwrap();
        }
        time
    });
    row(
        "loopback: `fetch` of 100 files into a cache of 100,000 objects",
        &full,
        "an empty one",
        &empty,
        Goal::Time(1.1),
    );
}
