//! Quotas.

use rustix::process::Signal;

use super::*;

const QUOTA: &str = "[quota \"**\"]\nsize = 1g\n[quota \"g*\"]\nsize = 10k";

fn used(host: &Host) -> u64 {
    host.report("status")["quota"]["used"].as_u64().unwrap()
}

/// Past this many objects, the server relies on its running count.
fn make_large(host: &Host) {
    (0..1001_u16).map(u16::to_be_bytes).for_each(|object| host.plant(&object_path(&object), &object));
}

#[test]
fn only_what_would_pass_the_quota_is_refused() {
    for host in both_stores(QUOTA) {
        let _server = host.serve("");
        let (mut wire, api) = (host.upload(), host.api("alice", "upload"));
        let (first, fits, too_much) = (bytes(1, 9240), bytes(2, 1000), bytes(3, 1001));
        wire.put(&first).is(200);
        host.admin("doctor").run().says("9.02 KiB of a quota of 10.00 KiB (90%)");
        let refusal = "uses 9.02 KiB of its quota of 10.00 KiB, so 1001 B more would be 1 B too much";
        wire.batch(&[], &[&first, &too_much]).is(507).says(refusal).says("administrator");
        wire.batch(&[], &[&fits, b"x"]).is(507);
        wire.put(&too_much).is(507);
        api.batch("upload", &[&too_much]).is(507).says(refusal);
        api.send("PUT", &format!("/objects/{}", oid(&too_much)), &[], &too_much).is(507);
        wire.put_as(&oid(b"wrong"), 1000, &fits).is(422);
        api.upload(&fits);

        host.configure_more("[quota \"game\"]\nsize = 1k");
        let mut wire = host.upload();
        assert_eq!(wire.batch(&[], &[&first]).is(200).actions(), ["noop"]);
        wire.put(&first).is(200);
        let resumable = [format!("put-object {}", oid(&first)), "size=9240".into(), "offset=0".into()];
        wire.exchange(&[&lines(&resumable), DELIMITER, &packets(&first[..9000]), FLUSH].concat()).unwrap().is(422);
        wire.lock("a").is(201);
        host.download().has(&fits);
        host.command("git-lfs-shell").ok().says("game, 10.00 KiB of a quota of 1.00 KiB (1000%)");
        host.configure_more("size = unlimited");
        host.upload().put(&too_much).is(200);
    }
}

#[test]
fn stock_git_lfs_shows_the_refusal_and_pushes_what_needs_no_room() {
    for (client, config) in CLIENTS.into_iter().flat_map(|client| [(client, ""), (client, "[ssh]\ntransfer = false")]) {
        let host = Host::with(&format!("{QUOTA}\n{config}"));
        let (_server, sshd) = (host.serve(""), host.sshd(""));
        let alice = client(Person::with_account(&host, &sshd, "alice"));
        alice.start("server:~/repos/game.git");
        for name in ["a.bin", "copy.bin"] {
            alice.commit(name, &bytes(1, 10 << 10));
            alice.push().ok();
        }
        alice.commit("b.bin", b"b");
        alice.push().fails().says("of its quota of 10.00 KiB");
    }
}

#[test]
fn concurrent_writers_fill_the_quota_and_do_not_pass_it() {
    let large = Host::with("[quota \"game\"]\nsize = 12242");
    make_large(&large);
    for host in both_stores(QUOTA).chain([large]) {
        let before = used(&host);
        in_parallel(8, |writer| {
            let mut wire = host.upload_as(&writer.to_string());
            // Every object has two writers.
            (0..10)
                .for_each(|n| assert!([200, 507].contains(&wire.put(&bytes(writer as u64 / 2 * 10 + n, 1024)).status)));
        });
        assert!(used(&host) <= before + (10 << 10));
        let mut wire = host.upload();
        (100..110).for_each(|seed| drop(wire.put(&bytes(seed, 1024))));
        assert_eq!(used(&host), before + (10 << 10));
    }
}

#[test]
fn an_object_that_another_writer_stores_just_before_its_reservation_counts_once() {
    let host = Host::with("[quota \"game\"]\nsize = 5002");
    make_large(&host);
    let (mut slow, mut quick) = (host.upload_as("alice"), host.upload_as("bob"));
    quick.put(&bytes(1, 1000)).is(200);
    let ledger = std::fs::File::open(host.repo.join("lfs/host/quota")).unwrap();
    ledger.lock().unwrap();
    slow.send(&put_request(&bytes(2, 1000), &[""; 0], &bytes(2, 1000)));
    let pid = slow.child.id();
    let is_waiting =
        || read("/proc/locks").lines().any(|line| line.contains("->") && line.contains(&format!(" {pid} ")));
    wait_until("it waits for the ledger", is_waiting);
    signal(&slow.child, Signal::STOP);
    wait_until("it has stopped", || !is_waiting());
    ledger.unlock().unwrap();
    quick.put(&bytes(2, 1000)).is(200);
    signal(&slow.child, Signal::CONT);
    slow.exchange(b"").unwrap().is(200);
    quick.put(&bytes(3, 1000)).is(200);
    quick.put(b"x").is(507);
}

#[test]
fn an_upload_under_way_holds_its_room_until_it_is_killed_and_then_its_partial_file_counts() {
    for host in both_stores("[quota \"game\"]\nsize = 4m") {
        let object = bytes(1, 3 << 20);
        let head = |offset: u64| {
            let arguments =
                [format!("put-object {}", oid(&object)), format!("size={}", object.len()), format!("offset={offset}")];
            [&lines(&arguments), DELIMITER].concat()
        };
        let mut first = host.upload_as("alice");
        first.send(&[head(0), packets(&object[..2 << 20])].concat());
        wait_until("a part has arrived", || used(&host) > 1 << 20);
        host.upload_as("bob").put(&bytes(2, 3 << 19)).is(507);
        signal(&first.child, Signal::KILL);
        drop(first);

        let offset = used(&host);
        host.upload_as("bob").put(&bytes(2, 3 << 20)).is(507);
        host.upload_as("bob").batch(&[], &[&bytes(2, 3 << 19)]).is(200);
        host.upload_as("bob").put(&bytes(2, 1 << 20)).is(200);
        let rest = [&head(offset), &packets(&object[offset as usize..]), FLUSH].concat();
        host.upload_as("alice").exchange(&rest).unwrap().is(200);
        assert_eq!(used(&host), 4 << 20);
    }
}

#[test]
fn the_count_of_a_large_store_follows_gc_a_pause_in_the_quota_and_fsck() {
    let quota = "[quota \"game\"]\nsize = 10000";
    let host = Host::with(quota);
    make_large(&host);
    let has_room_for = |size: usize| {
        let statuses = [size, size + 1].map(|size| host.upload().batch(&[], &[&bytes(9, size)]).status);
        assert_eq!(statuses, [200, 507]);
    };
    host.upload().put(&bytes(1, 998)).is(200);
    has_room_for(7000);

    host.plant(&object_path(&bytes(2, 1000)), &bytes(2, 1000));
    host.admin("fsck game").ok();
    has_room_for(6000);
    std::fs::remove_file(host.object_file(&bytes(2, 1000))).unwrap();
    host.admin("fsck game").ok();
    has_room_for(7000);

    host.configure("");
    host.upload().put(&bytes(3, 2000)).is(200);
    host.configure(quota);
    has_room_for(5000);
    write(host.repo.join("lfs/host/quota"), bytes(4, 500));
    has_room_for(5000);
    host.admin("gc game --grace 0s --force").ok();
    has_room_for(10_000);
    host.admin("gc game --restore").ok();
    has_room_for(5000);
}
