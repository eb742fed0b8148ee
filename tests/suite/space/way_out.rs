//! Whatever takes up room is shown, and gc either frees it or says what would.

use serde_json::json;

use super::*;

#[test]
fn an_abandoned_upload_shows_in_usage_and_gc_frees_its_share_of_the_quota() {
    for host in both_stores("[quota \"game\"]\nsize = 3m") {
        let (abandoned, wanted) = (bytes(1, 5 << 19), bytes(2, 2 << 20));
        host.upload().put_from(&abandoned, 0, &abandoned[..2 << 20]).is(422);
        host.upload_as("bob").batch(&[], &[&wanted]).is(507).says("2.00 MiB of unfinished uploads");
        assert_eq!(host.report("usage")["partial"], 2 << 20);
        host.admin("usage").ok().says("partial").says("2.00 MiB");
        host.admin("gc game").ok().says("kept 1 partial upload (2.00 MiB)").says("--grace").lacks("nothing to do");
        host.admin("gc game --grace 0s --dry-run").ok().says("would be removed");
        assert_eq!(host.report("gc --grace 0s")["partial"], json!({"uploads": 1, "bytes": 2 << 20}));
        host.upload_as("bob").put(&wanted).is(200);
    }
}

#[test]
fn gc_leaves_an_upload_that_is_under_way_and_removes_the_file_of_a_killed_one() {
    let host = Host::with("");
    let (mut wire, object) = (host.upload(), bytes(1, 4 << 20));
    wire.send(&[put_head(&oid(&object), object.len()), packets(&object[..3 << 20])].concat());
    wait_until("the upload has a file", || !host.uploads().is_empty());
    write(host.repo.join("lfs/host/uploads/killed"), "half");
    assert_eq!(host.report("gc --grace 0s")["partial"], json!({"uploads": 1, "bytes": 4}));
    wire.exchange(&[&packets(&object[3 << 20..]), FLUSH].concat()).unwrap().is(200);
}

#[test]
fn gc_says_what_holds_a_force_pushed_file_and_its_advice_frees_it() {
    for host in both_stores("") {
        host.make_history("put a kept; put b secret");
        host.git("config core.logAllRefUpdates true").ok();
        host.sh("git -C work push -qf ../repos/game.git main~:main").ok();
        assert_eq!(host.report("usage")["unreferenced"], 6);
        let report = host.admin("gc game --grace 0s").ok();
        report.says("kept 1 object (6 B) for commits that no ref leads to").lacks("nothing to do");
        host.sh(report.out.split("nobody pushes: ").nth(1).unwrap()).ok();
        host.admin("gc game").ok().says("kept 1 object (6 B) that no pointer names").says("--grace");
        assert_eq!(host.report("gc --grace 0s")["trashed"]["oids"], json!([oid(b"secret")]));
        host.admin("gc game").ok().says("kept 1 object (6 B) in the trash");
    }
}

#[test]
fn a_deleted_repository_shows_in_usage_and_gc_says_what_frees_it() {
    for host in both_stores("") {
        host.make_history("put a v1; put a v2");
        host.admin("repo delete game").ok();
        for by in ["repo", "type"] {
            let row = json!({"name": "game (deleted)", "current": 0, "history": 0, "unreferenced": 0, "trash": 4});
            assert_eq!(host.admin(&format!("usage --by {by} --json")).ok().json(), json!([row]));
        }
        host.sh(host.admin("gc --all").ok().says("stays until").out.split('\'').nth(1).unwrap()).ok();
        assert_eq!(host.admin("usage --json").ok().json(), json!([]));
    }
}

#[test]
fn the_recipe_for_a_full_disk_frees_all_that_nobody_needs() {
    for host in both_stores("") {
        host.make_history("put a kept");
        host.upload().put(b"junk").is(200);
        host.sh("git-lfs-host repo fork game old; git-lfs-host repo delete old").ok();
        host.sh(&documented("docs/upkeep.md", "--all --grace 0s")).ok();
        let row = json!({"name": "game", "current": 4, "history": 0, "unreferenced": 0, "trash": 0});
        assert_eq!(host.admin("usage --json").ok().json(), json!([row]));
    }
}
