//! Objects that fail, connections that break, and servers that lie.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process_group};

use super::*;

#[test]
fn an_object_that_fails_is_named_and_does_not_stop_the_others() {
    let scene = Scene::on(Host::with("[storage]\nmaxObjectSize = 10k"), "");
    let Scene { host, alice, .. } = &scene;
    let (large, lost, corrupt) = (bytes(1, 20_000), b"lost", b"corrupt");
    for (path, content) in [("large.bin", &large[..]), ("lost.bin", lost), ("corrupt.bin", corrupt), ("z.bin", b"z")] {
        alice.commit(path, content);
    }
    alice.git("rm -q lost.bin").ok();
    alice.commit("y.bin", b"y");
    fs::remove_file(alice.work.join(".git/lfs").join(object_path(lost))).unwrap();
    write(alice.work.join(".git/lfs").join(object_path(corrupt)), "CORRUPT");
    let push = alice.sync("push").fails();
    push.says("large.bin (").says("lost.bin (").says("corrupt.bin (").says("3 LFS objects could not be uploaded");
    assert_eq!(oids_in(&host.repo), [oid(b"y"), oid(b"z")].into());

    alice.git("push -q --no-verify origin main").ok();
    host.plant(&object_path(corrupt), b"CORRUPT");
    let bob = scene.person("bob");
    bob.sync(&format!("clone {URL} .")).fails().says("large.bin (").says("corrupt.bin (");
    assert_eq!(bob.oids(), [oid(b"y"), oid(b"z")].into());
    bob.has("z.bin", b"z");
    bob.has("large.bin", pointer(&large).as_bytes());
    assert_eq!(bob.git("status --porcelain").ok().out, "");
}

#[test]
fn a_connection_that_is_cut_at_any_byte_leaves_nothing_wrong_on_either_side() {
    let scene = Scene::new();
    let Scene { host, alice, relay, .. } = &scene;
    let first = bytes(1, 1_200_000);
    (0..20).for_each(|n| write(alice.work.join(format!("{n}.bin")), bytes(100 + n, 20_000)));
    alice.commit("a.bin", &first);
    alice.commit("a.bin", &edited(2, &first));
    alice.git("push -q --no-verify origin main").ok();
    let (bob, expected) = (scene.person_with_pointers("bob"), alice.oids());

    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..4 {
        for (mut command, receiver) in
            [(alice.sync("push --all"), &host.repo), (bob.sync("fetch --all"), &bob.work.join(".git"))]
        {
            let _ = fs::remove_dir_all(receiver.join("lfs/objects"));
            // The first connection must get through its login, which takes under 10,000 bytes.
            relay.cut_after(&[rng.usize(10_000..800_000), rng.usize(..800_000)]);
            command.ok().says("connecting again");
            assert_eq!(oids_in(receiver), expected);
        }
    }
}

#[test]
fn it_gives_up_on_a_server_that_keeps_dying() {
    let Scene { host, alice, relay, .. } = &Scene::new();
    alice.commit("a.bin", &bytes(1, 100_000));
    relay.cut_after(&[20_000; 20]);
    let traffic = relay.during(|| _ = alice.sync("push").fails().says("run the command again"));
    assert!((2..10).contains(&traffic.connections) && host.objects().is_empty());
}

#[test]
fn ctrl_c_leaves_nothing_corrupt_and_the_next_run_resumes() {
    let scene = Scene::new();
    let content = bytes(1, 16 << 20);
    scene.alice.commit("a.bin", &content);
    scene.alice.sync_push();
    let bob = scene.person_with_pointers("bob");

    // This passes 12 MiB on and then stalls, so the interruption is sure to come in the middle.
    let stalling =
        "f() { ssh -F ~/ssh_config \"$@\" | { dd bs=4k count=12M iflag=count_bytes status=none; sleep 100; }; }; f";
    let mut fetch = bob.sync("fetch");
    let mut child = fetch.env("GIT_SSH_COMMAND", stalling).stderr(Stdio::null()).process_group(0).spawn().unwrap();
    let partial = bob.work.join(format!(".git/lfs/incomplete/{}.sync", oid(&content)));
    wait_until("half of it has arrived", || fs::metadata(&partial).is_ok_and(|file| file.len() >= 8 << 20));
    kill_process_group(Pid::from_child(&child), Signal::INT).unwrap();
    assert!(!child.wait().unwrap().success() && bob.oids().is_empty());

    assert!(scene.relay.during(|| bob.sync("fetch").ok()).bytes < 9 << 20);
    bob.git("lfs checkout").ok();
    bob.has("a.bin", &content);
    bob.is_clean();
}

#[test]
fn two_fetches_at_once_both_succeed() {
    let scene = Scene::new();
    (0..4).for_each(|n| scene.alice.commit(&format!("{n}.bin"), &bytes(n, 3 << 20)));
    scene.alice.sync_push();
    let bob = scene.person_with_pointers("bob");
    in_parallel(3, |_| bob.sync("fetch").ok());
    assert_eq!(bob.oids(), scene.alice.oids());
}

fn block(kind: u8, data: &[u8]) -> Vec<u8> {
    [&[kind][..], &(data.len() as u32).to_be_bytes(), data].concat()
}

#[test]
fn nothing_that_a_lying_server_sends_is_stored() {
    let host = Host::new();
    let alice = Person::new(&host, "alice");
    alice.start("server:game");
    let (base, wanted) = (bytes(1, 100_000), bytes(2, 100_000));
    alice.commit("a.bin", &base);
    alice.commit("a.bin", &wanted);
    fs::remove_file(alice.work.join(".git/lfs").join(object_path(&wanted))).unwrap();
    script(alice.home.join("liar"), "cat ~/replies; cat >/dev/null");

    let copy_from_outside = [&[1][..], &100_000_u32.to_be_bytes(), &u64::MAX.to_be_bytes()].concat();
    let bomb = block(1, &zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap());
    for body in [block(0, &copy_from_outside), bomb, block(0, &bytes(3, 100_000)), block(7, b"?"), Vec::new()] {
        let hello = [
            &lines(&["version=1", "compression=zstd", "delta=fastcdc", "resume"]),
            FLUSH,
            &lines(&["status 200"]),
            FLUSH,
        ];
        let reply = [&lines(&["status 200", "size=100000"]), DELIMITER, &packets(&body), FLUSH].concat();
        // The object is asked for as a delta, and once more in full.
        write(alice.home.join("replies"), [hello.concat(), reply.repeat(2)].concat());
        alice.sync("fetch").env("GIT_SSH_COMMAND", "~/liar").fails().says("a.bin (").says("could not be downloaded");
        assert_eq!(alice.oids(), [oid(&base)].into());
        assert!(files(alice.work.join(".git/lfs/incomplete")).is_empty());
    }
}
