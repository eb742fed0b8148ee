//! What stock git-lfs makes of an object that the server cannot give it.

use std::fs;

use crate::support::*;

/// With git-lfs's own number of retries.
fn stock_client(host: &Host, sshd: &Daemon, client: fn(Person) -> Person) -> Person {
    let alice = client(Person::with_account(host, sshd, "alice"));
    alice.git("config --global --unset lfs.transfer.maxretries").ok();
    alice
}

fn has_locally(person: &Person, object: &[u8]) -> bool {
    person.work.join(".git/lfs").join(object_path(object)).exists()
}

#[test]
fn prune_keeps_each_object_that_the_server_lacks() {
    for (client, transfer) in CLIENTS.into_iter().flat_map(|client| [(client, true), (client, false)]) {
        let host =
            Host::with(&format!("[retention \"game\"]\npath = old.bin\nversions = 1\n[ssh]\ntransfer = {transfer}"));
        let (_server, sshd) = (host.serve(""), host.sshd(""));
        let alice = stock_client(&host, &sshd, client);
        alice.start("server:~/repos/game.git");
        ["lost", "truncated", "stored", "newest"].iter().for_each(|version| alice.commit("a.bin", version.as_bytes()));
        ["expired", "current"].iter().for_each(|version| alice.commit("old.bin", version.as_bytes()));
        alice.push().ok();
        fs::remove_file(host.object_file(b"lost")).unwrap();
        write(host.object_file(b"truncated"), "trunc");
        host.admin("expire game --grace 0s").ok().says("1 object");

        alice.git("lfs prune --verify-remote").fails().says("1 verified with remote");
        assert!(["lost", "truncated", "expired"].iter().all(|object| has_locally(&alice, object.as_bytes())));

        alice.git("lfs push --object-id origin").args([&b"lost"[..], b"truncated", b"expired"].map(oid)).ok();
        alice.git("lfs prune --verify-remote").ok().says("4 verified with remote");
        assert!(!has_locally(&alice, b"lost"));
    }
}

#[test]
fn a_fetch_gets_all_other_objects_and_names_the_missing_ones_without_using_up_its_retries() {
    for (client, host) in CLIENTS.into_iter().zip(both_stores("")) {
        let objects: Vec<Vec<u8>> = (0..250).map(|seed| bytes(seed, 100)).collect();
        let missing = [&objects[7], &objects[200]];
        let mut wire = host.upload();
        objects.iter().filter(|object| !missing.contains(object)).for_each(|object| drop(wire.put(object).is(200)));
        host.point_to("main", &objects.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let sshd = host.sshd("");
        let alice = stock_client(&host, &sshd, client);
        alice.clone_from("server:~/repos/game.git").ok();

        let fetch = alice.git("lfs fetch").env("GIT_TRACE", "1").fails();
        fetch.says("not on the server").lacks("retry #8");
        let errors: String = fetch.err.lines().filter(|line| line.contains("not on the server")).collect();
        assert!(missing.iter().all(|object| errors.contains(&oid(object))), "{errors}");
        assert_eq!(objects.iter().filter(|object| has_locally(&alice, object)).count(), 248);
    }
}

#[test]
fn only_a_batch_of_nothing_but_retries_is_an_error() {
    let host = Host::with("");
    host.upload().put(b"stored").is(200);
    host.plant(&object_path(b"short"), b"sh");
    let mut wire = host.download();
    let is_postponed = |reply: Reply| -> Vec<bool> {
        reply.is(200).lines().iter().map(|line| line.contains(" download expires-at=1970-")).collect()
    };
    assert_eq!(is_postponed(wire.batch(&[], &[b"a"])), [true]);
    assert_eq!(is_postponed(wire.batch(&[], &[b"a", b"stored"])), [true, false]);
    assert_eq!(is_postponed(wire.batch(&[], &[b"a", b"b", b"short"])), [true, true, true]);
    assert_eq!(is_postponed(wire.batch(&[], &[])), [false; 0]);
    let [a, b, short] = [&b"a"[..], b"b", b"short"].map(oid);
    let error = wire.batch(&[], &[b"a", b"b", b"short"]).is(404);
    error.says(&format!("objects {a}, {b} are not on")).says(&format!("{short} has size 2"));
    error.says(&format!("'git lfs push --object-id REMOTE {short} {a} {b}'"));

    assert_eq!(is_postponed(wire.batch(&[], &[b"a"])), [true]);
    host.upload().put(b"a").is(200);
    assert_eq!(is_postponed(wire.batch(&[], &[b"a"])), [false]);

    let many: Vec<String> = (0..10_000).map(|n| format!("{n:064x} 1")).collect();
    wire.batch_lines(&[], &many).is(200);
    wire.batch_lines(&[], &many).is(404).says("9900 more");
}
