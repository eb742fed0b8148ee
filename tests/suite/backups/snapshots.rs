//! What a snapshot costs, and how long it stays.

use std::os::unix::fs::MetadataExt;

use super::*;

#[test]
fn an_object_is_stored_once_as_a_plain_file_that_shares_nothing_with_the_store() {
    let host = in_use(Host::with(""));
    host.admin("repo fork game copy").ok();
    host.with_backup("backup DIR").ok().says("copy: 2 objects, 2 new (11 B)").says("game: 2 objects, 0 new");
    host.admin("repo rename copy other").ok();
    host.with_backup("backup DIR").ok().says("other: 2 objects, 0 new");
    assert_eq!(files(host.backup_dir().join("objects")).len(), 2);
    assert_eq!(files(host.backup_dir().join("git")).len(), 2, "one pack and its index");
    assert_eq!(read(host.backed_up(b"first")), "first");
    assert_eq!(host.backed_up(b"first").metadata().unwrap().nlink(), 1);
    assert_eq!(host.backup_dir().metadata().unwrap().mode() & 0o777, 0o700);

    let snapshots = host.snapshots();
    assert_eq!(
        [&snapshots[0]["repositories"], &snapshots[1]["repositories"]],
        [&json!(["copy", "game"]), &json!(["game", "other"])]
    );
    assert!(snapshots[0]["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok());
    host.with_backup("backup DIR --list").ok().says(snapshots[1]["id"].as_str().unwrap()).says("game, other");
    host.with_backup("backup DIR --verify").ok().says("checked 2 snapshots and 2 objects, 0 faults");
}

#[test]
fn a_backup_with_nothing_new_reads_no_object_and_no_history() {
    let host = in_use(Host::with(""));
    host.back_up();
    host.admin("repo rename game new").ok();
    let trace = host.scratch("trace");
    let strace = ["strace", "-f", "-s", "300", "-e", "trace=open,openat,execve", "-o", trace.to_str().unwrap()];
    wrapped(&strace, &host.with_backup("backup DIR")).ok();
    read(&trace).says("for-each-ref").lacks("rev-list").lacks(&oid(b"first")).lacks(&oid(b"second"));
}

#[test]
fn keep_drops_old_snapshots_and_their_data_but_never_a_repositorys_last_one() {
    let host = in_use(Host::with(""));
    for name in ["deleted", "renamed"] {
        host.admin("repo create").arg(name).ok();
        host.add_file(name, "main", "a.bin", name.as_bytes());
    }
    host.add_file("game", "leak", "a.bin", b"leak");
    let leak = host.git("rev-parse leak").ok().out;
    host.back_up();
    host.git("branch -D leak").ok();
    fs::remove_file(host.object_file(b"leak")).unwrap();
    let last_of_deleted = host.back_up();
    host.sh("git-lfs-host repo delete deleted; git-lfs-host repo create deleted").ok();
    host.back_up();
    host.admin("repo rename renamed new").ok();

    host.with_backup("backup DIR --keep 1d").ok().says("dropped 0 snapshots");
    let ran = host.with_backup("backup DIR --keep 0s").ok();
    ran.says(&format!("kept snapshot {last_of_deleted}, which is the last one of deleted\n"));
    ran.says("dropped 3 snapshots and 1 object (4 B)");
    assert_eq!(host.snapshot_ids().len(), 2);
    assert!(!host.backed_up(b"leak").exists());
    let pool = host.backup_dir().join("git/sha1");
    host.git("cat-file -e main").env("GIT_OBJECT_DIRECTORY", &pool).ok();
    assert_eq!(host.git("cat-file -e").arg(leak.trim()).env("GIT_OBJECT_DIRECTORY", &pool).run().code, Some(1));
    host.with_backup("backup DIR --verify").ok();
    host.with_backup(&format!("restore DIR deleted --as old --snapshot {last_of_deleted}")).ok();
    host.download_from("old").has(b"deleted");

    // The manual's way to be rid of such a snapshot.
    host.admin("repo delete old").ok();
    fs::remove_dir_all(host.backup_dir().join("snapshots").join(last_of_deleted)).unwrap();
    host.with_backup("backup DIR --prune --keep 1d").ok().says("dropped 0 snapshots and 1 object");
    assert_eq!(host.snapshot_ids().len(), 1);
}

#[test]
fn a_repository_that_was_replaced_by_hand_keeps_its_last_snapshot_and_one_that_was_only_copied_does_not() {
    let host = in_use(Host::with(""));
    host.back_up();
    host.sh("mv repos old; cp -a old repos").ok();
    let last = host.back_up();
    host.sh("rm -r repos/game.git; git init -q --bare repos/game.git").ok();
    host.with_backup("backup DIR").ok().says("game has none of the history");
    host.with_backup("restore DIR game --as copy")
        .ok()
        .says(&format!("snapshot {last} has an earlier repository game"));
    for work in ["true", "true", "git-lfs-host repo rename game new"] {
        host.sh(work).ok();
        host.with_backup("backup DIR --keep 0s").ok().says(&format!("kept snapshot {last}"));
        assert_eq!(host.snapshot_ids().len(), 2);
    }
}

#[test]
fn a_repository_that_loses_all_refs_keeps_its_last_snapshot_and_one_back_from_the_trash_does_not() {
    let host = in_use(Host::with(""));
    host.admin("repo create other").ok();
    for work in ["true", "git-lfs-host repo delete game", "git-lfs-host repo restore game"] {
        host.sh(work).ok();
        host.with_backup("backup DIR --keep 0s").ok();
    }
    let [last] = &host.snapshot_ids()[..] else { panic!("{:?}", host.snapshots()) };
    host.sh("git -C repos/game.git pack-refs --all; : >repos/game.git/packed-refs").ok();
    host.with_backup("backup DIR --keep 0s")
        .ok()
        .says("game has none of the history")
        .says(&format!("kept snapshot {last}"));
}

#[test]
fn snapshots_of_single_repositories_add_to_the_last_one_of_the_host() {
    let host = in_use(Host::with(""));
    host.sh("for name in a b c; do git-lfs-host repo fork game $name; done").ok();
    host.back_up();
    host.sh("git-lfs-host repo rename a renamed; git-lfs-host repo delete b").ok();
    host.add_file("game", "main", "new.bin", b"new");
    host.with_backup("backup DIR game --keep 0s").ok();
    assert_eq!(host.snapshots()[1]["repositories"], json!(["game"]));

    let new = Host::with("").emptied();
    new.with_backup_of(&host, "restore DIR").ok();
    assert_eq!(new.state(), host.state());
}

#[test]
fn the_small_packs_of_many_nights_are_merged() {
    let host = Host::with("");
    for number in 0..52 {
        let repo = host.init(&format!("repos/{number}.git"), &[]);
        host.import(&repo, &history("main", [vec![("a".to_owned(), number.to_string())]]));
    }
    host.back_up();
    assert_eq!(files(host.backup_dir().join("git")).len(), 2);
    host.with_backup("backup DIR --verify").ok();
    host.with_backup("restore DIR 7 --as seven").ok();
    assert_eq!(host.git_in("seven", "show main:a").ok().out, "7");
}

#[test]
fn bad_arguments_are_refused_with_their_cause() {
    let host = in_use(Host::with(""));
    write(host.scratch("other/file"), "");
    host.sh("cp -a repos ../copy").ok();
    for (words, cause) in [
        ("backup ../other", "neither empty nor a backup"),
        ("backup ../copy", "A backup made with rsync"),
        ("restore ../copy", "A backup made with rsync"),
        ("backup repos/backup", "lies among the repositories"),
        ("backup repos/game.git/backup", "lies among the repositories"),
        ("backup DIR gmae", "did you mean game"),
        ("backup DIR ../copy/game.git", "is not under the root"),
        ("backup DIR --verify", "no snapshot"),
        ("backup DIR --keep 6m", "could be misread"),
        ("backup DIR --list --verify", "cannot be used with"),
        ("restore DIR --as new", "exactly one"),
        ("fsck game --from DIR", "--repair"),
    ] {
        host.with_backup(words).fails().says(cause);
    }
    host.back_up();
    host.with_backup("restore DIR gmae").fails().says("did you mean game");
    host.with_backup("restore DIR game --snapshot 1").fails().says("no snapshot '1'");
    write(host.backup_dir().join("backup-format"), "2\n");
    let before = contents(&host.backup_dir());
    for words in ["backup DIR", "backup DIR --verify", "restore DIR game --as new"] {
        host.with_backup(words).fails().says("has format 2");
    }
    assert!(contents(&host.backup_dir()) == before);
}
