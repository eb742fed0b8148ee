//! `migrate`, there and back.

use std::process::Stdio;

use serde_json::json;

use crate::support::*;

fn objects() -> [Vec<u8>; 4] {
    [Vec::new(), b"one".to_vec(), b"two".to_vec(), bytes(1, 9 << 20)]
}

/// A store on disk, and a configuration that already asks for S3.
fn about_to_move() -> (Host, Vec<String>) {
    let host = Host::with("");
    let mut wire = host.upload_as("alice");
    objects().iter().for_each(|object| drop(wire.put(object).is(200)));
    (0..5).for_each(|n| drop(wire.lock(&format!("Art/{n}")).is(201)));
    write(host.repo.join("lfs/locks/ab"), "v1:1700000000:from another server");
    let locks = host.download().list(&[]).lines();
    (host.moved_to(Host::on_s3("").prefix.as_deref(), ""), locks)
}

fn is_whole(host: &Host, locks: &[String]) {
    let mut wire = host.download();
    objects().iter().for_each(|object| wire.has(object));
    assert_eq!(wire.list(&[]).is(200).lines(), locks);
}

#[test]
fn every_object_and_lock_survives_there_and_back_and_the_wrong_place_says_to_migrate() {
    let (host, locks) = about_to_move();
    let prefix = host.prefix.clone();
    for reply in [host.download().get(b"one"), host.download().list(&[]), host.upload().put(b"x")] {
        reply.is(500).says("migrate REPO --to s3");
    }
    let report = host.report("migrate --to s3");
    assert_eq!((&report["objects"], &report["locks"]), (&json!(4), &json!(6)));
    is_whole(&host, &locks);
    let twin = host.twin("");
    is_whole(&twin, &locks);
    assert_eq!(host.objects().len(), 4);

    // Life goes on in S3, and neither a second run nor the way back may undo that.
    let mut wire = twin.upload();
    wire.put(b"new").is(200);
    wire.lock("new").is(201);
    wire.unlock(&lock_id(&twin, "Art/0")).is(200);
    let locks = wire.list(&[]).lines();
    host.admin("migrate --to s3 game").ok().says("there already");
    is_whole(&host, &locks);

    let host = host.moved_to(None, "[storage]\ncredentialsFile = ~/credentials");
    host.download().get(b"one").is(500).says("migrate REPO --to disk");
    host.admin("migrate --to disk --all").ok();
    is_whole(&host, &locks);
    host.download().has(b"new");
    assert_eq!(twin.stored("objects").len(), 5);
    for reply in [wire.lock("late"), twin.download().get(b"one")] {
        reply.is(500).says("migrate");
    }
    twin.twin("").admin("migrate --to s3 game").fails().says("another host's disk");
    twin.moved_to(None, "").download().get(b"one").is(500).says("migrate");

    host.upload().unlock(&lock_id(&host, "new")).is(200);
    let locks = host.download().list(&[]).lines();
    let host = host.moved_to(prefix.as_deref(), "");
    host.admin("migrate --to s3 game").ok();
    is_whole(&host, &locks);
}

fn lock_id(host: &Host, path: &str) -> String {
    host.download().list(&[&format!("path={path}")]).listed("lock").remove(0)
}

#[test]
fn downloads_go_on_during_a_migration_and_a_killed_one_is_run_again() {
    let (host, locks) = about_to_move();
    let proxy = Proxy::before(&host);
    proxy.set(Mischief::Hold("partNumber=2"));
    let mut migration = host.admin("migrate --to s3 game").stdout(Stdio::null()).spawn().unwrap();
    wait_until("it is half-way", || proxy.hits() > 0);
    is_whole(&host, &locks);
    host.upload().lock("x").is(423).says("a migration");
    host.twin("").download().get(b"one").is(423);

    migration.kill().and_then(|()| migration.wait()).unwrap();
    proxy.set(Mischief::None);
    host.download().get(b"one").is(500).says("migrate");
    host.admin("migrate --to s3 game").ok();
    is_whole(&host, &locks);
}

#[test]
fn a_bad_copy_is_replaced_a_damaged_source_is_named_and_a_store_in_use_keeps_its_locks() {
    let (host, _) = about_to_move();
    let twin = host.twin("");
    twin.upload_as("bob").lock("art/1").is(201);
    twin.plant(&object_path(b"one"), b"ONE");
    write(host.object_file(b"two"), "TWO");
    host.admin("migrate --to s3 game")
        .fails()
        .says(&format!("left {} behind", oid(b"two")))
        .says("alice's lock on Art/1");
    let mut wire = host.download();
    wire.has(b"one");
    wire.get(b"two").is(404);
    assert_eq!((wire.list(&["path=art/1"]).listed("ownername"), wire.paths(9).len()), (vec!["bob".to_owned()], 6));
}

#[test]
fn a_changed_url_or_name_is_not_taken_for_an_empty_store() {
    let host = Host::on_s3("");
    host.upload().put(b"x").is(200);
    host.sh("mv repos/game.git repos/renamed.git").ok();
    let download = || Wire::open(&mut host.transfer_at("renamed", "download"));
    download().get(b"x").is(500).says("another S3 URL or name");
    host.admin("migrate --to s3 renamed").fails().says("is under another S3 URL or name");
    host.admin("migrate --to disk renamed").ok();
    host.admin("migrate --to s3 renamed").ok();
    download().has(b"x");

    host.sh("cp -a repos/renamed.git repos/fork.git; git-lfs-host migrate --to disk fork; git-lfs-host migrate --to s3 fork").ok();
    download().has(b"x");
    Wire::open(&mut host.transfer_at("fork", "download")).has(b"x");

    let emptied = Host::on_s3("");
    write(emptied.repo.join("lfs/host/location"), format!("s3://lfs/{}/game.git\n", emptied.prefix.as_ref().unwrap()));
    emptied.download().get(b"x").is(500).says("it is not there");
}
