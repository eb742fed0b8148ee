//! A restore gives back what the host had.

use std::os::unix::fs::MetadataExt;

use super::*;

#[test]
fn a_host_comes_back_in_either_store_without_its_expired_versions_or_former_names() {
    let config = "[quota \"game\"]\nsize = 20\n[retention \"game\"]\nversions = 1";
    for host in both_stores(config).map(in_use) {
        host.admin("repo fork game old").ok();
        host.back_up();
        host.admin("repo rename old art/new").ok();
        host.admin("expire game --grace 0s").ok().says("1 object");
        host.admin("repo create empty").ok();
        host.back_up();
        for new in both_stores(config).map(Host::emptied) {
            let ran = new.with_backup_of(&host, "restore DIR").ok();
            ran.says("(3 of 3)").says("game: checked 1 object (6 B), 0 faults");
            assert_eq!(new.state(), host.state());
            assert_eq!(new.stored("objects").len(), 1);
            new.download().get(b"first").says("expired");
            new.upload().put(b"fits the quota").is(200);
            assert!(tree(&new.root).iter().all(|path| !path.to_string_lossy().contains("restore")));
        }
    }
}

#[test]
fn stock_clients_clone_push_and_meet_the_locks_on_a_restored_host() {
    let host = Host::with("");
    host.admin("hook install game").ok();
    let sshd = host.sshd("");
    let alice = Person::with_account(&host, &sshd, "alice");
    let url = format!("server:{}", host.repo.display());
    alice.start(&url);
    alice.commit("a.bin", b"first");
    alice.push().ok();
    host.upload_as("bob").lock("a.bin").is(201);
    host.back_up();
    host.sh("rm -r repos .config").ok();
    host.with_backup("restore DIR").env("LFS_HOST_CONFIG", host.config_file()).ok().says("restored the configuration");

    alice.clone_from(&url).ok();
    alice.has("a.bin", b"first");
    alice.commit("b.bin", b"second");
    alice.push().ok();
    alice.commit("a.bin", b"third");
    alice.git("-c lfs.locksverify=false push").fails().says("locked by bob");
}

#[test]
fn yesterday_comes_back_beside_today_and_nothing_is_overwritten() {
    for host in both_stores("").map(in_use) {
        let (yesterday, state) = (host.back_up(), host.state_of("game"));
        host.sh("git-lfs-host repo delete game; git-lfs-host repo create game").ok();
        host.add_file("game", "main", "other.psd", b"other");
        host.back_up();
        let today = host.state();
        host.with_backup("restore DIR").fails().says("is not empty");
        host.with_backup("restore DIR game").fails().says("game exists already").says("--as");
        assert_eq!(host.state(), today);

        host.with_backup(&format!("restore DIR game.git --snapshot {yesterday} --as old/game")).ok();
        assert_eq!((host.state_of("old/game"), host.state_of("game")), (state, today["game"].clone()));
        let other = host.git("rev-parse main").ok().out;
        assert_eq!(host.git_in("old/game", "cat-file -e").arg(other.trim()).run().code, Some(1));
    }
}

#[test]
fn with_s3_a_bucket_that_has_outlived_its_host_keeps_its_newer_locks() {
    let host = in_use(Host::on_s3(""));
    host.back_up();
    host.admin("locks release game hero.psd").ok();
    host.upload_as("carol").lock("newer").is(201);
    let state = host.state();
    let host = host.emptied();
    host.with_backup("restore DIR").ok().says("keeps the locks that are there");
    assert_eq!(host.state(), state);
}

#[test]
fn with_s3_keys_that_a_migration_has_left_are_named_before_anything_is_restored() {
    let host = in_use(Host::on_s3(""));
    host.back_up();
    host.admin("migrate game --to disk").ok();
    let host = host.emptied();
    host.with_backup("restore DIR").fails().says("game.git has what a migration or a rename has left");
    let host = host.moved_to(None, "");
    host.with_backup("restore DIR").ok();
}

#[test]
fn a_repository_that_has_lost_all_of_lfs_gets_its_locks_back_and_no_expired_version() {
    let host = in_use(Host::with("[retention \"game\"]\nversions = 1"));
    host.back_up();
    host.admin("expire game --grace 0s").ok();
    host.back_up();
    let state = host.state();
    host.sh("rm -r repos/game.git/lfs").ok();
    for _ in 0..2 {
        host.with_backup("backup DIR")
            .fails()
            .says("its lfs directory was lost")
            .says("for hero.psd")
            .lacks(&oid(b"first"));
    }
    let new = Host::with("").emptied();
    new.with_backup_of(&host, "restore DIR").ok();
    assert_eq!(new.state(), state);
    let ran = host.with_backup("fsck game --repair --from DIR").ok();
    ran.says("it got the 1 lock and 1 expiry record of snapshot").says("checked 1 object (6 B), 0 faults");
    assert_eq!(host.state(), state);
}

#[test]
fn forks_share_their_bytes_again_and_a_borrower_finds_its_objects() {
    let host = in_use(Host::with(""));
    host.sh("git-lfs-host repo fork game fork; git-lfs-host repo create sequel; git-lfs-host repo create hosted").ok();
    for (repo, url) in [("sequel", "ssh://server/game.git"), ("hosted", "https://lfs.example.com/elsewhere")] {
        host.commit_text(repo, "main", ".lfsconfig", &format!("[lfs]\nurl = {url}\n"));
        host.commit_text(repo, "main", "a.bin", &pointer(repo.as_bytes()));
    }
    host.upload().put(b"sequel").is(200);
    host.with_backup("backup DIR")
        .ok()
        .says("hosted: its .lfsconfig names a store that is not on this host, so the backup lacks 1");

    let new = Host::with("").emptied();
    new.with_backup_of(&host, "restore DIR").ok();
    assert_eq!(new.state(), host.state());
    assert_eq!(new.object_file(b"first").metadata().unwrap().nlink(), 2);
    let alone = Host::with("").emptied();
    alone.with_backup_of(&host, "restore DIR sequel").ok().says("names a store that is not on this host");
    alone.download_from("sequel").has(b"sequel");
}

/// A block of the backup page, as a script for this host.
fn from_manual(host: &Host, mark: &str) -> Command {
    let block = documented("docs/backup.md", mark).replace("/srv/git", host.root.to_str().unwrap());
    let id = if mark.contains("rsync") { String::new() } else { host.snapshot_ids().pop().unwrap() };
    host.sh(&block
        .replace("/backup/git", host.backup_dir().to_str().unwrap())
        .replace("20261224T033000Z", &id)
        .replace("art/game", "game"))
}

#[test]
fn the_manual_restores_a_repository_with_git_and_cp_alone() {
    let host = in_use(Host::with(""));
    host.admin("repo create other").ok();
    host.add_file("other", "main", "a.bin", b"other");
    host.back_up();
    let state = host.state_of("game");
    let host = host.emptied();
    from_manual(&host, "xargs").ok();
    fs::remove_dir_all(host.backup_dir()).unwrap();
    assert_eq!(host.state_of("game"), state);
    assert_eq!(host.git("fsck --unreachable").ok().out, "");
    assert_ne!(host.repo.join("hooks/pre-receive").metadata().unwrap().mode() & 0o100, 0);
}

#[test]
fn the_manual_still_restores_a_backup_made_with_rsync() {
    let host = in_use(Host::with(""));
    let state = host.state();
    host.sh("cp -a repos ../backup").ok();
    from_manual(&host, "rsync -a /backup").fails().says("is not empty");
    let host = host.emptied();
    from_manual(&host, "rsync -a /backup").ok();
    assert_eq!(host.state(), state);
}
