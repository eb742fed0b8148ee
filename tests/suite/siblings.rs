//! Sessions that share one SSH connection: those that git-lfs 3.3.0 waits for end, and no others do.

use std::process::Command;
use std::time::Duration;

use crate::support::*;

/// Makes a hang a failure.
fn bounded(command: &Command) -> Command {
    wrapped(&["timeout", "120"], command)
}

#[test]
fn everyday_commands_finish_in_a_login_session() {
    for client in CLIENTS {
        let host = Host::with("");
        let sshd = host.sshd("");
        let [alice, bob] = ["alice", "bob"].map(|name| client(Person::with_account(&host, &sshd, name)));
        let run = |person: &Person, words: &str| bounded(&person.git(words)).ok();
        let url = "server:~/repos/game";
        alice.start(url);
        run(&alice, "lfs track --lockable *.psd");
        (0..20).for_each(|n| write(alice.work.join(format!("{n}.bin")), n.to_string()));
        alice.commit("hero.psd", b"hero");
        run(&alice, "push -u origin main");
        bounded(&bob.clone_from(url)).ok();
        bob.has("19.bin", b"19");

        run(&alice, "lfs lock hero.psd");
        for (file, content) in [("notes.txt", "no object"), ("hero.psd", "one object"), ("copy.bin", "7")] {
            alice.commit(file, content.as_bytes());
            run(&alice, "push");
            run(&bob, "pull");
            bob.has(file, content.as_bytes());
        }
        run(&alice, "lfs unlock hero.psd");
        for words in ["lfs fetch --all", "lfs pull", "-c lfs.concurrenttransfers=3 lfs fetch", "lfs pull"] {
            std::fs::remove_dir_all(bob.work.join(".git/lfs/objects")).unwrap();
            std::fs::remove_file(bob.work.join("1.bin")).unwrap();
            run(&bob, words);
            run(&bob, "checkout 1.bin");
        }
        bob.has("1.bin", b"1");
    }
}

#[test]
fn commands_that_run_at_once_over_one_connection_all_succeed() {
    for ssh_options in ["", "ControlPersist 2\n"] {
        let host = Host::with("");
        let sshd = host.sshd("MaxSessions 64");
        let alice = Person::with_account(&host, &sshd, "alice");
        write(alice.home.join("ssh_config"), read(alice.home.join("ssh_config")) + ssh_options);
        alice.start("server:~/repos/game");
        (0..150).for_each(|n| write(alice.work.join(format!("{n}.bin")), bytes(n, 5000)));
        alice.commit("last.bin", b"last");
        bounded(&alice.push()).ok();
        in_parallel(3, |n| {
            std::thread::sleep(Duration::from_millis(300) * n as u32);
            bounded(&alice.git(&format!("clone -q server:~/repos/game ../{n}"))).ok();
            assert_eq!(read(alice.home.join(format!("{n}/last.bin"))), "last");
        });
    }
}

fn session(host: &Host, repo: &str, operation: &str, port: u16) -> Wire {
    Wire::open(host.transfer_at(repo, operation).env("SSH_CONNECTION", format!("127.0.0.1 {port} 127.0.0.1 22")))
}

fn has_ended(wire: &mut Wire) -> bool {
    wire.child.try_wait().unwrap().is_some()
}

#[test]
fn only_idle_helpers_end_and_only_after_the_sessions_of_other_commands() {
    let host = Host::with("");
    host.init("repos/other.git", &[]);
    let sibling = || session(&host, "game", "upload", 1);
    let [mut first, mut lock_check, mut other_command] = [(); 3].map(|()| sibling());
    lock_check.ask(&["list-locks"]).is(200);
    first.batch(&[], &[b"a", b"b"]).is(200);
    let [mut worker, mut unused, mut busy] = [(); 3].map(|()| sibling());
    let mut unrelated = [("other", "upload", 1), ("game", "download", 1), ("game", "upload", 2)]
        .map(|(repo, operation, port)| session(&host, repo, operation, port));
    worker.put(b"a").is(200);
    let large = bytes(1, 1 << 20);
    busy.send(&put_head(&oid(&large), large.len()));
    wait_until("the upload has begun", || host.uploads().len() == 1);
    let before = tree(&host.repo);
    first.ask(&["quit"]).is(200);
    first.end();

    std::thread::sleep(Duration::from_millis(500));
    assert!(![&mut lock_check, &mut worker, &mut unused].into_iter().any(has_ended));
    other_command.list(&[]).is(200);
    other_command.end();
    wait_until("the helpers have ended", || [&mut lock_check, &mut worker, &mut unused].into_iter().all(has_ended));
    assert_eq!(tree(&host.repo), before);

    busy.exchange(&[&packets(&large), FLUSH].concat()).unwrap().is(200);
    wait_until("the busy one has ended too", || has_ended(&mut busy));
    unrelated.iter_mut().for_each(|wire| drop(wire.list(&[]).is(200)));
}

#[test]
fn sessions_over_a_users_own_control_master_are_not_disturbed() {
    let host = Host::with("");
    let sshd = host.sshd("");
    let alice = Person::with_account(&host, &sshd, "alice");
    let master =
        format!("ControlMaster auto\nControlPersist 2\nControlPath {}/master\n", alice.temporary.path().display());
    write(alice.home.join("ssh_config"), read(alice.home.join("ssh_config")) + &master);
    let open = || Wire::open(&mut alice.ssh("git-lfs-transfer game upload"));
    let (mut first, mut opened_before) = (open(), open());
    first.batch(&[], &[b"a"]).is(200);
    let [mut opened_during, mut with_own_batch] = [open(), open()];
    with_own_batch.batch(&[], &[b"b"]).is(200);
    first.put(b"a").is(200);
    let mut opened_after = open();
    first.ask(&["quit"]).is(200);
    first.end();
    std::thread::sleep(Duration::from_millis(500));
    for wire in [&mut opened_before, &mut opened_during, &mut with_own_batch, &mut opened_after] {
        wire.put(b"b").is(200);
    }
    assert_eq!(sshd.log().matches("Accepted publickey").count(), 1);
}
