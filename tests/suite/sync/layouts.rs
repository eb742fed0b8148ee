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
fn a_directory_whose_name_is_not_utf8_is_left_to_git_lfs() {
    let scene = Scene::new();
    scene.alice.commit("a.bin", b"a");
    scene.alice.sync_push();
    let mut bob = scene.person("bob").with_newer_git_lfs();
    bob.work.push(OsStr::from_bytes(b"caf\xe9"));
    bob.sync(&format!("clone {URL}")).arg(&bob.work).current_dir(&bob.home).ok();
    bob.has("a.bin", b"a");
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
    let (alice, bob) = (&scene.alice, scene.person("bob").with_ssh_variable());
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
    // In a pull, git logs in for the commits and for the blobs, and we do for the objects.
    assert_eq!((clone.connections, pull.connections), (1, 3));
    bob.has("7.bin", &bytes(207, 40_000));
}

const OTHER_URL: &str = "server:~/repos/other.git";

#[test]
fn a_new_branch_costs_no_extra_login_and_offers_only_its_own_objects() {
    let Scene { alice, relay, .. } = &Scene::new();
    alice.sync("install").ok();
    alice.commit("a.bin", b"a");
    alice.push().ok();
    alice.git("checkout -qb topic").ok();
    alice.commit("b.bin", b"b");
    assert_eq!(relay.during(|| _ = alice.push().ok().says("Uploaded 1 LFS object").lacks("already")).connections, 2);
}

#[test]
fn each_url_of_a_remote_gets_the_objects() {
    let Scene { host, alice, .. } = &Scene::new();
    let other = host.init("repos/other.git", &[]);
    alice.git("remote set-url --add origin").arg(OTHER_URL).ok();
    alice.sync("install").ok();
    for content in [b"one", b"two"] {
        alice.commit("a.bin", content);
        alice.push().ok();
        assert_eq!([oids_in(&host.repo), oids_in(&other)], [alice.oids(), alice.oids()]);
    }
}

#[test]
fn a_push_to_a_remotes_url_is_not_stopped_by_locks_on_files_that_it_leaves_alone() {
    let Scene { host, alice, .. } = &Scene::new();
    alice.sync("install").ok();
    alice.commit("a.bin", b"a");
    alice.push().ok();
    host.upload_as("bob").lock("a.bin").is(201);
    alice.commit("b.bin", b"b");
    alice.git(&format!("push {URL} main:topic")).ok();
    assert_eq!(oids_in(&host.repo), alice.oids());
}
