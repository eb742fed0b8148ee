//! A repair after all of a repository's `lfs` has been lost.

use super::*;

const NIGHTLY: &str = "[retention \"game\"]\nversions = 1\n[maintenance]\nbackup = ~/../backup\nverify = 1d";

/// `game` has a lock and an expired version, and keeps an object for `addon`, which has its turn first.
fn backed_up() -> Host {
    let host = in_use(Host::with(NIGHTLY));
    host.admin("repo create addon").ok();
    host.commit_text("addon", "main", ".lfsconfig", "[lfs]\nurl = ssh://server/game.git\n");
    host.upload().put(b"borrowed").is(200);
    host.commit_text("addon", "main", "a.bin", &pointer(b"borrowed"));
    host.back_up();
    host.admin("expire game --grace 0s").ok().says("1 object");
    host.back_up();
    host
}

#[test]
fn locks_records_and_objects_come_back_whatever_has_happened_before_the_repair() {
    let moved = "cp -a repos/game.git copy; rm -r repos/game.git; mv copy repos/game.git";
    let restored = "rm -r repos/game.git; git-lfs-host restore ../backup game";
    for (before, has_client) in [("true", false), ("true", true), (moved, false), (restored, true)] {
        for repair in ["fsck game --repair --from DIR", "fsck --all --repair --from DIR", "maintain"] {
            let host = backed_up();
            host.sh(&format!("{before}; rm -r repos/game.git/lfs")).ok();
            if has_client {
                host.upload_as("carol").lock("new.psd").is(201);
            }
            host.with_backup(repair).run().says("it got the 1 lock and 1 expiry record").lacks("has no copy");
            let locks = host.admin("locks list game").ok();
            assert_eq!(locks.says("hero.psd").out.contains("new.psd"), has_client);
            host.download().has(b"second");
            host.download().has(b"borrowed");
            host.download().get(b"first").says("expired");
            assert_eq!(host.admin("maintain").ok().text(), "", "{before}, {repair}");
        }
    }
}

#[test]
fn a_store_that_was_filled_again_by_pushes_is_reported_by_each_backup_until_its_repair() {
    let host = backed_up();
    host.sh("rm -r repos/game.git/lfs").ok();
    host.upload().put(b"second").is(200);
    host.upload().put(b"borrowed").is(200);
    for _ in 0..2 {
        host.with_backup("backup DIR").fails().says("its lfs directory was lost").says("--repair").lacks("is missing");
    }
    host.with_backup("fsck game --repair --from DIR").ok().says("it got the 1 lock and 1 expiry record");
    host.admin("locks list game").ok().says("hero.psd");
    host.back_up();
}

#[test]
fn a_store_that_was_copied_or_replaced_on_purpose_is_not_taken_for_lost() {
    let copied = "cd repos/game.git; cp -r lfs copy; rm -r lfs; mv copy lfs";
    let restored = "rm -r repos/game.git; git-lfs-host restore ../backup game";
    let begun = "rm repos/game.git/lfs/host/id";
    let imported = "mv repos/game.git old.git; git-lfs-host repo import game $PWD/old.git";
    let forked = "mv repos/game.git old.git; git-lfs-host repo fork $PWD/old.git game";
    for change in [copied, restored, begun, imported, forked] {
        let host = backed_up();
        if change == begun {
            host.sh("rm -r repos/game.git/lfs").ok();
            host.upload_as("carol").lock("hero.psd").is(201);
        }
        host.sh(change).ok();
        if ![imported, forked].contains(&change) {
            host.admin("locks release game hero.psd").ok();
        }
        host.sh("rm -r repos/game.git/lfs/objects").ok();
        host.with_backup("fsck game --repair --from DIR").ok().lacks("was lost");
        host.admin("locks list game").ok().lacks("hero.psd");
    }
}

#[test]
fn a_released_lock_does_not_come_back_with_a_second_repair() {
    let host = backed_up();
    host.sh("rm -r repos/game.git/lfs").ok();
    host.with_backup("fsck game --repair --from DIR").ok().says("was lost");
    host.admin("locks release game hero.psd").ok();
    host.sh("rm -r repos/game.git/lfs/objects").ok();
    host.with_backup("fsck game --repair --from DIR").ok().lacks("was lost");
    host.admin("locks list game").ok().lacks("hero.psd");
}

#[test]
fn a_borrowers_repair_does_not_fill_the_mount_point_of_the_store_that_it_uses() {
    let host = backed_up();
    host.sh("mv repos/game.git/lfs disk; mkdir repos/game.git/lfs").ok();
    host.admin("maintain").fails().says("lfs is empty; is its disk mounted?").says("fsck game --repair --from");
    assert!(tree(host.repo.join("lfs")).is_empty());
}

#[test]
fn a_repair_that_has_stopped_goes_on_with_the_objects_that_only_others_point_to() {
    let host = backed_up();
    host.sh("rm -r repos/game.git/lfs").ok();
    let obstacle = host.object_file(b"borrowed").parent().unwrap().to_owned();
    write(&obstacle, "");
    host.with_backup("fsck game --repair --from DIR").fails().says("the repair stopped");
    std::fs::remove_file(obstacle).unwrap();
    host.with_backup("fsck game --repair --from DIR").ok();
    host.download().has(b"borrowed");
}

#[test]
fn a_corrupt_lock_file_of_the_backup_costs_only_its_locks_and_a_displaced_lock_is_named() {
    let host = backed_up();
    let shard = host.upload_as("alice").lock("rots.psd").is(201).id()[..2].to_owned();
    host.upload_as("alice").lock("taken.psd").is(201);
    host.back_up();
    host.sh("rm -r repos/game.git/lfs").ok();
    host.sh(&format!("echo rot | tee ../backup/snapshots/*/repositories/game.git/lfs/host/locks/{shard}.json*")).ok();
    host.upload_as("carol").lock("taken.psd").is(201);
    let night = host.admin("maintain").fails();
    night.says("some locks cannot be had").says("got the 1 lock").says("tell alice that carol has locked taken.psd");
    host.admin("locks list game").ok().says("hero.psd").lacks("rots.psd");
}
