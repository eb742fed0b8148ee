//! Repositories, remotes and environments that differ from a plain clone.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;

#[test]
fn a_fetch_in_a_subdirectory_covers_the_whole_work_tree() {
    let scene = Scene::new();
    scene.alice.commit("top.bin", b"top");
    scene.alice.commit("art/a.bin", b"a");
    scene.alice.sync_push();
    let bob = scene.person_with_pointers("bob");
    bob.sync("fetch -X art").current_dir(bob.work.join("art")).ok();
    assert_eq!(bob.oids(), [oid(b"top")].into());
    bob.sync("fetch").current_dir(bob.work.join("art")).ok();
    assert_eq!(bob.oids(), scene.alice.oids());
}

#[test]
fn settings_branches_and_paths_need_not_be_utf8() {
    let Scene { host, alice, .. } = &Scene::new();
    let latin1 = OsStr::from_bytes(b"caf\xe9.bin");
    alice.git("config user.name").arg(latin1).ok();
    alice.sync("install").ok();
    alice.git("checkout -qb").arg(latin1).ok();
    write(alice.work.join(latin1), "coffee");
    alice.commit("a.bin", b"a");
    alice.git("push origin").arg(latin1).ok();
    assert_eq!(oids_in(&host.repo), [oid(b"coffee"), oid(b"a")].into());
}

#[test]
fn clone_and_pull_download_nothing_when_smudging_is_skipped() {
    let scene = Scene::new();
    let (alice, bob) = (&scene.alice, scene.person("bob"));
    alice.commit("a.bin", b"one");
    alice.sync_push();
    bob.sync(&format!("clone {URL} .")).env("GIT_LFS_SKIP_SMUDGE", "1").ok();
    alice.commit("a.bin", b"two");
    alice.sync_push();
    bob.sync("pull").env("GIT_LFS_SKIP_SMUDGE", "1").ok();
    bob.has("a.bin", pointer(b"two").as_bytes());
    assert_eq!(bob.oids(), [].into());
}

#[test]
fn a_partial_clone_does_not_log_in_for_each_file() {
    let scene = Scene::new();
    let (alice, bob) = (&scene.alice, scene.person("bob"));
    scene.host.git("config uploadpack.allowFilter true").ok();
    let push_new_versions = |round: u64| {
        (0..20).for_each(|n| write(alice.work.join(format!("{n}.bin")), bytes(round * 100 + n, 40_000)));
        alice.commit("round.txt", round.to_string().as_bytes());
        alice.sync_push();
    };
    (0..2).for_each(push_new_versions);
    let clone = scene.relay.during(|| bob.sync(&format!("clone {URL} . -- --filter=blob:none")).ok());
    push_new_versions(2);
    let pull = scene.relay.during(|| bob.sync("pull").ok().says("Downloaded 20 LFS objects").text());
    // One login fetches the blobs and one the objects. The others are those of git, and of git-lfs in the checkout.
    assert_eq!((clone.connections, pull.connections), (4, 5));
    bob.has("7.bin", &bytes(207, 40_000));
}
