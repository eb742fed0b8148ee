//! A failure on the server is a failure for stock git-lfs too, whatever it makes of our statuses.

use std::fs;

use crate::support::*;

/// Runs a test with each client, over SSH and over HTTP, in an empty history on an unguarded repository.
fn with_each_client_and_transport(test: impl Fn(&Host, &Person)) {
    for client in CLIENTS {
        for config in ["", "[ssh]\ntransfer = false"] {
            let host = Host::with(config);
            let (_server, sshd) = (host.serve(""), host.sshd(""));
            let alice = client(Person::with_account(&host, &sshd, "alice"));
            alice.start("server:~/repos/game");
            test(&host, &alice);
        }
    }
}

#[test]
fn a_push_of_a_corrupt_local_object_fails_and_moves_no_ref() {
    with_each_client_and_transport(|host, alice| {
        alice.commit("a.bin", b"right");
        fs::remove_file(alice.work.join("a.bin")).unwrap();
        write(alice.work.join(".git/lfs").join(object_path(b"right")), "wrong");
        alice.push().fails().says("another hash");
        assert_eq!((host.git("for-each-ref").ok().out.as_str(), host.objects().len()), ("", 0));
    });
}

#[test]
fn a_fetch_of_an_object_that_is_missing_truncated_or_corrupt_fails() {
    with_each_client_and_transport(|host, alice| {
        alice.commit("a.bin", b"right");
        alice.push().ok();
        fs::remove_dir_all(alice.work.join(".git/lfs/objects")).unwrap();
        for (stored, cause) in [("wrong", "expected OID"), ("rig", "has size 3")] {
            write(host.object_file(b"right"), stored);
            alice.git("lfs fetch").fails().says(cause);
        }
        fs::remove_file(host.object_file(b"right")).unwrap();
        alice.git("lfs fetch").fails().says("is not on the server");
    });
}

#[test]
fn a_push_that_the_store_cannot_take_fails_with_the_cause_and_moves_no_ref() {
    with_each_client_and_transport(|host, alice| {
        alice.commit("a.bin", b"art");
        write(host.repo.join("lfs/host/format"), "9");
        alice.push().fails().says("format 9");
        alice.git("-c lfs.locksverify=false push origin main").fails().says("format 9");
        assert_eq!(host.git("for-each-ref").ok().out, "");
    });
}

#[test]
fn an_object_that_changes_size_after_the_batch_gets_a_status_that_git_lfs_reports() {
    let host = Host::with("");
    let _server = host.serve("");
    let api = host.api("alice", "upload");
    let verify = Api::from(&api.actions("upload", b"right")["verify"]);
    api.upload(b"right");
    let download = Api::from(&api.actions("download", b"right")["download"]);
    write(host.object_file(b"right"), "rig");
    download.send("GET", "", &[], b"").is(409).says("has size 3");
    download.send("GET", "", &["Range: bytes=1-4"], b"").is(409);
    verify.post("", described(b"right")).is(409);
}

#[test]
fn a_wrong_address_does_not_make_git_lfs_stop_checking_locks() {
    let host = Host::with("");
    let _server = host.serve("");
    let api = host.api("alice", "upload");
    let alice = Person::new(&host, "alice");
    alice.start(host.repo.to_str().unwrap());
    alice.git("config lfs.url").arg(api.href.replace("game", "typo")).ok();
    alice.git("config http.extraHeader").arg(format!("Authorization: {}", api.authorization)).ok();
    alice.commit("a.bin", b"art");
    alice.push().fails().says("for the repository game alone");
    read(alice.work.join(".git/config")).lacks("locksverify");
}
