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
    let (large, corrupt) = (bytes(1, 20_000), b"corrupt");
    for (path, content) in [("large.bin", &large[..]), ("corrupt.bin", corrupt), ("y.bin", b"y"), ("z.bin", b"z")] {
        alice.commit(path, content);
    }
    write(alice.work.join(".git/lfs").join(object_path(corrupt)), "CORRUPT");
    let ran = alice.sync("push").env("GIT_LFS_FORCE_PROGRESS", "1").fails();
    ran.says("large.bin: ").says("corrupt.bin: ").says("Uploaded 2 LFS").says("(2/4)").lacks("100%");
    assert_eq!(ran.err.matches("maxObjectSize").count(), 1);
    assert_eq!(oids_in(&host.repo), [oid(b"y"), oid(b"z")].into());

    alice.git("push -q --no-verify origin main").ok();
    host.plant(&object_path(corrupt), b"CORRUPT");
    let bob = scene.person_with_pointers("bob");
    bob.sync("pull").fails().says("large.bin: ").says("corrupt.bin: ");
    assert_eq!(bob.oids(), [oid(b"y"), oid(b"z")].into());
    bob.has("z.bin", b"z");
    bob.has("large.bin", pointer(&large).as_bytes());
    assert_eq!(bob.git("status --porcelain").ok().out, "");
}

#[test]
fn a_push_beyond_the_quota_is_refused_once_and_takes_no_room() {
    let Scene { host, alice, .. } = &Scene::on(Host::with("[quota \"game\"]\nsize = 10k"), "");
    alice.sync("install").ok();
    (0..5).for_each(|n| alice.commit(&format!("{n}.bin"), &bytes(n, 4000)));
    assert_eq!(alice.push().fails().err.matches("of its quota").count(), 1);
    assert!(host.objects().is_empty());
}

#[test]
fn once_the_server_has_run_out_of_room_the_other_objects_are_not_sent() {
    let host = Host::with("[quota \"game\"]\nsize = 41m");
    let other = put_request(&bytes(99, 35 << 20), &[""; 0], &bytes(99, 35 << 20));
    write(host.home.join("other"), [&lines(&["version 1"]), FLUSH, &other].concat());
    // Someone else takes the room during the first put.
    let overtaken = r#"case $SSH_ORIGINAL_COMMAND in git-lfs-transfer*) ;; *) eval "exec $SSH_ORIGINAL_COMMAND";; esac
        { dd bs=4k count=1M iflag=count_bytes status=none; $SSH_ORIGINAL_COMMAND <~/other >/dev/null; cat; } |
        $SSH_ORIGINAL_COMMAND"#;
    script(host.home.join("overtaken"), overtaken);
    let scene = Scene::on(host, "ForceCommand ~/overtaken");
    scene.alice.git("config lfs-sync.sessions 1").ok();
    (0..10).for_each(|n| scene.alice.commit(&format!("{n}.bin"), &bytes(n, 4 << 20)));
    let traffic = scene.relay.during(|| _ = scene.alice.sync("push --all").fails().says("of its quota"));
    assert!(scene.host.objects().len() == 2 && traffic.bytes < 24 << 20, "{} bytes", traffic.bytes);
}

#[test]
fn a_refused_key_is_tried_once() {
    for client in CLIENTS {
        let scene = Scene::new();
        (0..20).for_each(|n| write(scene.alice.work.join(format!("{n}.bin")), n.to_string()));
        scene.alice.commit("a.bin", b"a");
        scene.alice.sync_push();
        let bob = client(scene.person_with_pointers("bob"));
        bob.sync("install").ok();
        write(scene.host.authorized_keys(), "");
        for mut command in [bob.sync("fetch"), bob.git("archive HEAD")] {
            assert_eq!(scene.relay.during(|| _ = command.fails().says("Permission denied")).connections, 1);
        }
    }
}

/// This takes half a minute, which is also far longer than git-lfs is told to wait for HTTP.
#[test]
fn a_stalled_server_is_named_and_replaced() {
    in_parallel(3, |index| {
        // When the file `stall` exists, the server gets no more than the first request.
        let stalling = "ForceCommand case $SSH_ORIGINAL_COMMAND in git-lfs-transfer*) if rm ~/stall 2>/dev/null; then \
            { head -c 18; while test -e ~/repos; do sleep 1; done; } | eval \"$SSH_ORIGINAL_COMMAND\"; exit; fi;; esac; \
            eval \"$SSH_ORIGINAL_COMMAND\"";
        let scene = Scene::on(Host::new(), stalling);
        scene.alice.commit("a.bin", b"a");
        if index > 0 {
            scene.alice.sync_push();
        }
        let (person, command) = match index {
            0 => (scene.alice.clone(), "push".to_owned()),
            1 => (scene.person_with_pointers("bob"), "pull".to_owned()),
            _ => (scene.person("bob").with_ssh_variable(), format!("clone {URL} .")),
        };
        person.git("config --global lfs.activitytimeout 1").ok();
        write(scene.host.home.join("stall"), "");
        let traffic = scene.relay.during(|| {
            let ran = person.sync(&command).ok();
            ran.says("has not answered for 20 s").says("connecting again").says("ed 1 LFS object");
        });
        // The stalled login is never used again, not even if it was git's.
        assert_eq!(traffic.connections, [2, 3, 2][index]);
    });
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
fn ctrl_c_in_a_clone_leaves_nothing_corrupt_and_names_a_command_that_resumes() {
    let scene = Scene::new();
    let content = bytes(1, 16 << 20);
    scene.alice.git("lfs track --lockable *.bin").ok();
    scene.alice.commit("a.bin", &content);
    scene.alice.sync_push();
    let mut bob = scene.person("bob");

    // This passes 12 MiB of objects on and then stalls, so the interruption is sure to come in the middle.
    let stalling = "case \"$*\" in *git-lfs-transfer*) ssh -F ~/ssh_config \"$@\" | \
        { dd bs=4k count=12M iflag=count_bytes status=none; sleep 100; };; *) ssh -F ~/ssh_config \"$@\";; esac";
    script(bob.home.join("stalling"), stalling);
    // A suite that was started in the background passes on an ignored SIGINT.
    let mut clone = wrapped(&["env", "--default-signal=INT"], &bob.sync(&format!("clone {URL}")));
    let child = clone.env("GIT_SSH_COMMAND", "~/stalling").stderr(Stdio::piped()).process_group(0).spawn().unwrap();
    let partial = bob.work.join(format!("game/.git/lfs/incomplete/{}.sync", oid(&content)));
    wait_until("half of it has arrived", || fs::metadata(&partial).is_ok_and(|file| file.len() >= 8 << 20));
    kill_process_group(Pid::from_child(&child), Signal::INT).unwrap();
    let ran = Ran::from(child.wait_with_output().unwrap());
    assert!(ran.code != Some(0) && oids_in(&bob.work.join("game/.git")).is_empty());

    let advice = ran.says("To finish the clone, run: ").err.rsplit("run: ").next().unwrap().lines().next().unwrap();
    assert!(scene.relay.during(|| bob.command("sh").args(["-ec", advice]).ok()).bytes < 9 << 20);
    bob.work.push("game");
    bob.has("a.bin", &content);
    assert!(fs::metadata(bob.work.join("a.bin")).unwrap().permissions().readonly());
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
    let (base, wanted) = (bytes(1, 300_000), bytes(2, 300_000));
    alice.commit("a.bin", &base);
    alice.commit("a.bin", &wanted);
    fs::remove_file(alice.work.join(".git/lfs").join(object_path(&wanted))).unwrap();
    script(alice.home.join("liar"), "cat ~/replies; cat >/dev/null");

    let copy_from_outside = [&[1][..], &300_000_u32.to_be_bytes(), &u64::MAX.to_be_bytes()].concat();
    let bomb = block(1, &zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap());
    for body in [block(0, &copy_from_outside), bomb, block(0, &bytes(3, 300_000)), block(7, b"?"), Vec::new()] {
        let hello = [
            &lines(&["version=1", "compression=zstd", "delta=fastcdc", "resume"]),
            FLUSH,
            &lines(&["status 200"]),
            FLUSH,
        ];
        let reply = [&lines(&["status 200", "size=300000"]), DELIMITER, &packets(&body), FLUSH].concat();
        // The object is asked for as a delta, and once more in full.
        write(alice.home.join("replies"), [hello.concat(), reply.repeat(2)].concat());
        alice.sync("fetch").env("GIT_SSH_COMMAND", "~/liar").fails().says("a.bin: ");
        assert_eq!(alice.oids(), [oid(&base)].into());
        assert!(files(alice.work.join(".git/lfs/incomplete")).is_empty());
    }
}
