//! No restore and no repair brings a purged object back.

use super::*;
use crate::purge::SECRET;

/// With a snapshot that has the secret.
fn backed_up_with_leak(host: Host) -> Host {
    let host = in_use(host);
    host.add_file("game", "main", "key.psd", SECRET);
    host.back_up();
    host
}

#[track_caller]
fn assert_purged(host: &Host, repo: &str) {
    host.download_from(repo).get(SECRET).is(410).says("'leaked'");
    host.wire_to(repo).put(SECRET).is(410);
    host.download_from(repo).has(b"second");
    host.admin(&format!("fsck {repo}")).ok();
}

#[test]
fn a_snapshot_from_before_the_purge_is_restored_without_the_object() {
    for host in both_stores("").map(backed_up_with_leak) {
        host.admin("repo fork game fork").ok();
        let before = host.back_up();
        host.admin("repo rename game renamed").ok();
        host.purge("renamed", "--force --reason leaked").ok();
        host.with_backup("fsck renamed --repair --from DIR").ok();
        assert_purged(&host, "renamed");
        host.with_backup("restore DIR game --as copy").ok().says("left out 1 purged object");
        assert_purged(&host, "copy");

        // Nothing is left but the backup.
        let other = Host::with("").emptied();
        other.with_backup_of(&host, &format!("restore DIR --snapshot {before}")).ok();
        assert_purged(&other, "game");
        other.download_from("fork").has(SECRET);

        host.purge("renamed", "--dry-run").ok().says("delete it only after").lacks("you may delete");
        fs::remove_file(host.backed_up(SECRET)).unwrap();
        host.with_backup("backup DIR --verify").fails().says("fork: the backup lacks 1 object").lacks("game:");
    }
}

#[test]
fn later_snapshots_pass_and_the_backups_copy_may_be_deleted() {
    for host in both_stores("").map(backed_up_with_leak) {
        host.configure_more(&format!("[maintenance]\nbackup = {}\nverify = 1d", host.backup_dir().display()));
        host.purge("game", "--force --reason leaked").ok();
        assert_eq!(host.admin("maintain").ok().text(), "");
        assert_purged(&host, "game");
        fs::remove_file(host.backed_up(SECRET)).unwrap();
        host.with_backup("backup DIR --verify").ok();
        // A snapshot has the record by itself.
        fs::remove_dir_all(host.backup_dir().join("purges")).unwrap();
        let other = Host::with("").emptied();
        other.with_backup_of(&host, "restore DIR").ok();
        assert_purged(&other, "game");
    }
}

#[test]
fn a_lost_store_gets_its_records_back_even_after_another_backup() {
    for has_another_backup in [false, true] {
        let host = backed_up_with_leak(Host::with(""));
        host.purge("game", "--force --reason leaked").ok();
        fs::remove_dir_all(host.repo.join("lfs")).unwrap();
        if has_another_backup {
            host.upload().put(b"new").is(200);
            host.with_backup("backup DIR").fails().says("was lost");
        }
        host.with_backup("fsck game --repair --from DIR").ok();
        assert_purged(&host, "game");
    }
}

#[test]
fn the_nightly_run_brings_back_a_lost_record_and_not_the_object() {
    let host = backed_up_with_leak(Host::with(""));
    host.configure_more(&format!("[maintenance]\nbackup = {}\nverify = 1d", host.backup_dir().display()));
    host.purge("game", "--force --reason leaked").ok();
    fs::remove_file(host.repo.join("lfs/host/purged.jsonl")).unwrap();
    host.admin("maintain").ok();
    assert_purged(&host, "game");
}

#[test]
fn a_purged_object_that_was_pushed_into_a_lost_store_is_reported() {
    let host = backed_up_with_leak(Host::with(""));
    host.purge("game", "--force").ok();
    fs::remove_dir_all(host.repo.join("lfs")).unwrap();
    host.upload().put(SECRET).is(200);
    host.with_backup("fsck game --repair --from DIR").fails().says("was purged, but is still in the store");
}

#[test]
fn a_backup_says_that_it_leaves_out_an_object_whose_purge_the_store_has_forgotten() {
    let host = backed_up_with_leak(Host::with(""));
    host.purge("game", "--force").ok();
    fs::remove_file(host.backed_up(SECRET)).unwrap();
    fs::remove_file(host.repo.join("lfs/host/purged.jsonl")).unwrap();
    host.upload().put(SECRET).is(200);
    let fault = format!("{} is not saved, because it was purged", oid(SECRET));
    host.with_backup("backup DIR").fails().says(&fault).says("--repair --from");
    assert!(!host.backed_up(SECRET).exists());

    host.with_backup("fsck game --repair --from DIR").fails().says("was purged, but is still in the store");
    host.purge("game", "--undo").ok().lacks("missing");
    host.back_up();
    assert!(host.backed_up(SECRET).exists());
}

#[test]
fn a_new_repository_of_the_same_name_does_not_inherit_purges() {
    let host = backed_up_with_leak(Host::with(""));
    host.purge("game", "--force").ok();
    fs::remove_file(host.backed_up(SECRET)).unwrap();
    host.back_up();
    // As gitolite does it, with no word to us.
    fs::remove_dir_all(&host.repo).unwrap();
    host.init("repos/game.git", &[]);
    host.add_file("game", "main", "licensed by now.psd", SECRET);
    host.with_backup("fsck game --repair --from DIR").ok();
    host.back_up();
    host.with_backup("restore DIR game --as copy").ok();
    host.download_from("copy").has(SECRET);
}

#[test]
fn a_backup_drops_what_was_purged_while_it_was_copying() {
    let host = in_use(Host::with(""));
    host.back_up();
    host.add_file("game", "main", "key.psd", SECRET);
    let staged = host.backup_dir().join("tmp/objects").join(oid(SECRET));
    let strace =
        ["strace", "-f", "-o", "/dev/null", "-P", staged.to_str().unwrap(), "-e", "inject=/^rename:delay_enter=5s"];
    std::thread::scope(|scope| {
        let backup = scope.spawn(|| wrapped(&strace, &host.with_backup("backup DIR")).ok());
        wait_until("the object is staged", || staged.exists());
        host.purge("game", "--force --reason leaked").ok().lacks("keeps a copy");
        backup.join().unwrap();
    });
    assert!(!host.backed_up(SECRET).exists());
    host.with_backup("backup DIR --verify").ok();
}

#[test]
fn a_purge_names_the_repositories_that_have_the_object_only_in_a_backup() {
    let host = backed_up_with_leak(Host::with(""));
    host.sh("git-lfs-host repo fork game lacking; git-lfs-host repo fork game gone").ok();
    host.back_up();
    host.sh("git-lfs-host repo delete gone; git-lfs-host repo purge gone").ok();
    fs::remove_file(host.root.join("lacking.git/lfs").join(object_path(SECRET))).unwrap();
    host.purge("game", "--force")
        .ok()
        .says("gone is gone, but a restore of it would bring a copy back")
        .says(&format!("run 'git-lfs-host purge lacking {}'", oid(SECRET)))
        .lacks("you may delete");
    host.purge("lacking", "--force").ok().says("you may delete");
    fs::remove_file(host.backed_up(SECRET)).unwrap();
    host.back_up();
    host.with_backup("backup DIR --verify").ok();
    host.with_backup("restore DIR gone --as back").ok().says("left out 1 purged object");
    host.back_up();
}

#[test]
fn a_fork_that_was_not_purged_is_not_taken_for_purged_when_a_backup_lacks_the_object() {
    let host = backed_up_with_leak(Host::with(""));
    let second = host.scratch("second");
    host.sh("git-lfs-host repo fork game fork; git-lfs-host repo fork game moved").ok();
    let before = host.back_up();
    host.admin("backup --new").arg(&second).ok();
    host.admin("repo rename moved renamed").ok();
    host.purge("game", "--force").ok();
    host.admin("repo fork fork later").ok();
    let after = host.back_up();
    fs::remove_file(host.backed_up(SECRET)).unwrap();

    for (name, snapshot) in [("moved", &before), ("later", &after)] {
        let mut restore = host.with_backup(&format!("restore DIR {name} --snapshot {snapshot} --as {name}-copy"));
        restore.fails().says("the backup lacks 1 object").lacks("purged");
        host.wire_to(&format!("{name}-copy")).put(SECRET).is(200);
    }
    fs::remove_dir_all(host.git_dir("fork")).unwrap();
    host.with_backup(&format!("restore DIR fork --snapshot {before}")).fails().says("the backup lacks 1 object");
    host.admin("fsck fork --repair --from").arg(&second).ok().says("repaired");
    host.download_from("fork").has(SECRET);
}

#[test]
fn a_fork_that_has_the_object_only_in_an_older_snapshot_is_named_and_can_be_purged() {
    let host = backed_up_with_leak(Host::with(""));
    host.admin("repo fork game fork").ok();
    let first = host.back_up();
    host.git_in("fork", "update-ref refs/heads/main main~").ok();
    host.git_in("fork", "gc --prune=now").ok();
    host.sh("git-lfs-host gc fork --grace 0s; git-lfs-host gc fork --grace 0s").ok();
    host.back_up();
    host.purge("game", "--force").ok().says("a restore would give fork a copy").lacks("you may delete");
    host.purge("fork", "--force --reason leaked").ok().says("no copy here").says("you may delete");
    host.with_backup(&format!("restore DIR fork --snapshot {first} --as old")).ok();
    assert_purged(&host, "old");
    fs::remove_file(host.backed_up(SECRET)).unwrap();
    host.with_backup("backup DIR --verify").ok();
}

#[test]
fn a_purge_that_is_killed_before_it_deletes_is_audited_and_known_to_the_backup() {
    let host = backed_up_with_leak(Host::with("audit = ~/audit.jsonl"));
    let file = host.object_file(SECRET);
    let strace = [
        "strace",
        "-f",
        "-o",
        "/dev/null",
        "-P",
        file.to_str().unwrap(),
        "-e",
        "inject=/^unlink:error=EIO:signal=KILL",
    ];
    assert_eq!(wrapped(&strace, &host.purge("game", "--force --reason leaked")).run().code, None);
    assert!(file.exists() && host.audit().pop().unwrap()["reason"] == "leaked");
    host.admin("fsck game").fails().says("purge it again");
    host.with_backup("restore DIR game --as copy").ok();
    assert_purged(&host, "copy");

    fs::remove_file(host.backed_up(SECRET)).unwrap();
    host.back_up();
    assert!(!host.backed_up(SECRET).exists());
}

#[test]
fn a_backup_that_was_out_of_reach_learns_of_the_purge_from_the_host() {
    let host = backed_up_with_leak(Host::with(""));
    let (before, away) = (host.snapshot_ids().remove(0), host.scratch("away"));
    fs::rename(host.backup_dir(), &away).unwrap();
    host.purge("game", "--force --reason leaked").ok().says("was not told");
    fs::rename(&away, host.backup_dir()).unwrap();
    host.with_backup("restore DIR game --as copy").ok();
    assert_purged(&host, "copy");
    host.back_up();
    let host = host.emptied();
    host.with_backup(&format!("restore DIR --snapshot {before}")).ok();
    assert_purged(&host, "game");
}

#[test]
fn a_borrower_does_not_get_it_back_either() {
    let host = backed_up_with_leak(Host::with(""));
    host.admin("repo create user").ok();
    host.commit_text("user", "main", ".lfsconfig", "[lfs]\nurl = git@server:game.git");
    host.commit_text("user", "main", "used.psd", &pointer(SECRET));
    host.back_up();
    host.purge("game", "--force --reason leaked").ok();
    host.with_backup("restore DIR user --as copy").ok();
    host.download_from("copy").get(SECRET).is(410);
    host.admin("repo delete game --force").ok();
    host.with_backup("fsck user --repair --from DIR").fails().says("purged from another repository");
    host.download_from("user").get(SECRET).is(404);
}

#[test]
fn after_an_undo_the_backup_gives_the_object_back() {
    let host = backed_up_with_leak(Host::with(""));
    host.purge("game", "--force").ok();
    host.back_up();
    host.purge("game", "--undo").ok();
    host.with_backup("fsck game --repair --from DIR").ok().says("repaired");
    host.download().has(SECRET);
    host.with_backup("restore DIR game --as copy").ok();
    host.download_from("copy").has(SECRET);
}
