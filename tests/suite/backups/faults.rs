//! What goes wrong on the server or in the backup is reported, and spreads no further.

use super::*;

#[test]
fn a_bad_object_is_reported_with_its_path_and_never_replaces_the_good_copy() {
    for host in both_stores("").map(in_use) {
        host.back_up();
        host.add_file("game", "main", "art/new.psd", b"never saved");
        host.add_file("game", "main", "good.psd", b"good");
        host.rot(b"first");
        host.plant(&object_path(b"second"), b"sec");
        host.rot(b"never saved");
        host.commit_text("game", "main", "absent.psd", &pointer(b"absent"));
        for _ in 0..2 {
            let ran = host.with_backup("backup DIR --keep 0s").fails();
            for (content, words) in [
                ("first", "is corrupt, for hero.psd"),
                ("second", "is corrupt, for hero.psd"),
                ("never saved", "is corrupt, for art/new.psd"),
                ("absent", "is missing, for absent.psd"),
            ] {
                ran.says(&format!("game: lfs/{} {words}", object_path(content.as_bytes())));
            }
        }
        assert_eq!(
            host.snapshots().iter().map(|snapshot| snapshot["faults"].to_string()).collect::<String>(),
            r#"[]["game"]["game"]"#
        );
        for content in ["first", "second", "good"] {
            assert_eq!(read(host.backed_up(content.as_bytes())), content);
        }
        assert!(!host.backed_up(b"never saved").exists());
        host.with_backup("backup DIR --verify").fails().says("2 snapshots from").says("the backup lacks 2 objects");
        host.with_backup("restore DIR game --as copy").fails().says("for art/new.psd").says("for absent.psd");
        host.download_from("copy").has(b"second");

        let ran = host.with_backup("fsck game --repair --from DIR").fails();
        ran.says(&format!("repaired {} from the backup, for hero.psd", oid(b"first")));
        ran.says("for art/new.psd in").lacks("for hero.psd in");
        host.download().has(b"second");
        for repo in ["game", "copy"] {
            host.wire_to(repo).put(b"never saved").is(200);
            host.wire_to(repo).put(b"absent").is(200);
        }
        host.back_up();
        host.with_backup("backup DIR --verify").ok();
    }
}

#[test]
fn a_repair_takes_only_valid_copies_and_mends_the_store_that_clients_use() {
    let host = in_use(Host::with(""));
    host.admin("repo create sequel").ok();
    host.commit_text("sequel", "main", ".lfsconfig", "[lfs]\nurl = ssh://server/game.git\n");
    host.upload().put(b"borrowed").is(200);
    host.commit_text("sequel", "main", "a.bin", &pointer(b"borrowed"));
    host.with_backup("backup DIR sequel").ok().says("sequel: 1 object, 1 new");
    host.back_up();
    host.sh("rm -r repos/game.git/lfs/objects").ok();
    flip_bit(&host.backed_up(b"first"));

    let report = host.with_backup("fsck game sequel --repair --from DIR --json").fails().json();
    assert_eq!(report[0]["missing"][0]["oid"], oid(b"first"));
    assert_eq!(
        [&report[0]["repaired"], &report[1]["repaired"]],
        [&json!([oid(b"second")]), &json!([oid(b"borrowed")])]
    );
    assert_eq!(host.objects().len(), 2);
}

#[test]
fn a_fault_in_one_repository_or_ref_leaves_everything_else_saved() {
    let host = in_use(Host::with(""));
    host.sh("for name in unmounted headless unborn; do git-lfs-host repo fork game $name; done").ok();
    host.add_file("game", "emptied", "a.bin", b"emptied");
    host.back_up();
    let before = host.state();

    host.add_file("game", "good", "a.bin", b"good");
    host.commit_text("game", "main", "notes.txt", "lost");
    let blob = host.git("rev-parse main:notes.txt").ok().out;
    flip_bit(&host.repo.join("objects").join(&blob[..2]).join(blob[2..].trim()));
    write(host.repo.join("refs/heads/emptied"), "");
    write(host.git_dir("unborn").join("refs/heads/main"), "");
    write(files(host.repo.join("lfs/host/locks")).remove(0), "[");
    host.sh("cd repos; rm -r unmounted.git/lfs/* headless.git/HEAD").ok();
    for _ in 0..2 {
        let ran = host.with_backup("backup DIR").fails();
        ran.says("refs/heads/main is saved as it was in the last snapshot").says("broken ref refs/heads/emptied");
        ran.says("unborn: warning: ignoring broken ref refs/heads/main");
        ran.says("the locks are saved as they were")
            .says("unmounted: it was not saved")
            .says("headless is no longer a repository");
    }

    let new = Host::with("").emptied();
    new.with_backup_of(&host, "restore DIR").ok();
    new.download().has(b"good");
    new.git("branch -D good").ok();
    fs::remove_file(new.object_file(b"good")).unwrap();
    assert_eq!(new.state(), before);
}

#[test]
fn a_disk_that_is_not_mounted_on_the_hosts_side_is_an_error() {
    let host = in_use(Host::with(""));
    host.admin("repo fork game art/copy").ok();
    host.back_up();
    host.sh("mv repos/art disk; mkdir repos/art").ok();
    host.with_backup("backup DIR").fails().says("art/copy is no longer there; is its disk mounted?");
    host.sh("rmdir repos/art").ok();
    host.with_backup("backup DIR").ok().says("art/copy is gone");
    host.with_backup("backup DIR").ok().lacks("art/copy");
    let new = Host::with("").emptied();
    new.with_backup_of(&host, "restore DIR").ok().says("has a vanished repository art/copy, which is not restored");

    let before = contents(&host.backup_dir());
    for accident in [
        "rm -r repos/game.git/lfs; ln -s ~/none repos/game.git/lfs",
        "mkdir none",
        "rm -r repos; mkdir repos",
        "rmdir repos",
    ] {
        host.sh(accident).ok();
        host.with_backup("backup DIR --keep 0s").fails().says("disk").says("mounted");
        assert!(contents(&host.backup_dir()) == before, "{accident}");
    }
}

#[test]
fn a_disk_that_is_not_mounted_on_the_backups_side_is_an_error() {
    let host = in_use(Host::with(""));
    host.sh("ln -s absent link; mkdir point above").ok();
    for dir in ["absent/backup", "link"] {
        host.admin("backup").arg(dir).fails().says("mount");
    }
    for (dir, mount_point) in [("point", "point"), ("above/backup", "above")] {
        host.admin("backup").arg(dir).ok();
        host.sh(&format!("rm -r {mount_point}; mkdir {mount_point}")).ok();
        for words in ["backup", "backup --verify", "restore", "fsck game --repair --from"] {
            host.admin(words).arg(dir).fails().says("is its disk mounted?");
        }
        assert!(tree(host.home.join(mount_point)).is_empty());
        host.admin("backup --new").arg(dir).ok();
    }
    host.back_up();
    fs::remove_dir_all(host.backup_dir()).unwrap();
    host.with_backup("backup DIR").ok().says("is gone, so this starts a new one");
}

#[test]
fn verify_finds_a_changed_bit_in_any_file_and_the_loss_of_any() {
    let host = in_use(Host::with(""));
    host.back_up();
    host.sh("cp -a ../backup ../whole").ok();
    let all = files(host.backup_dir()).into_iter().filter(|file| file.metadata().unwrap().len() > 0);
    let mut tried = 0;
    for file in all {
        for damage in [flip_bit, |file: &Path| fs::remove_file(file).unwrap()] {
            damage(&file);
            let ran = host.with_backup("backup DIR --verify").run();
            assert_eq!(ran.code, Some(1), "{}: {ran:?}", file.display());
            host.sh("rm -r ../backup; cp -a ../whole ../backup").ok();
            tried += 1;
        }
    }
    assert!(tried > 30);
}

#[test]
fn a_corrupt_list_of_names_is_reported_and_does_not_stop_a_restore() {
    let host = in_use(Host::with(""));
    host.admin("repo rename game new").ok();
    flip_bit(&host.backup_dir().join("snapshots").join(host.back_up()).join("host/retired"));
    let new = Host::with("").emptied();
    new.with_backup_of(&host, "restore DIR").fails().says("old tokens may work again");
    assert_eq!(new.state(), host.state());
}

#[test]
fn the_next_backup_heals_what_verify_has_found() {
    let host = in_use(Host::with(""));
    host.back_up();
    let snapshot = host.backup_dir().join("snapshots").join(&host.snapshot_ids()[0]);
    let pack = files(host.backup_dir().join("git")).pop().unwrap();
    [&host.backed_up(b"first"), &pack].iter().for_each(|file| flip_bit(file));
    write(host.backed_up(b"second"), "sec");
    host.with_backup("backup DIR --verify")
        .fails()
        .says(&format!("{} is corrupt", oid(b"first")))
        .says(".pack is corrupt");
    host.back_up();
    host.with_backup("backup DIR --verify").ok();

    // A corrupt file is not passed on to the next snapshot, and does not keep the rest from being restored.
    flip_bit(&snapshot.join("repositories/game.git/hooks/post-receive"));
    host.with_backup("restore DIR game --as a").fails().says("hooks/post-receive was not restored").says("0 faults");
    host.with_backup("backup DIR game").ok();
    host.with_backup("restore DIR game --as b").ok();

    flip_bit(&snapshot.join("snapshot.json"));
    host.with_backup("backup DIR --keep 0s").fails().says("no snapshot was dropped").says("added snapshot");
    flip_bit(
        &tree(host.backup_dir().join("snapshots")).into_iter().rfind(|file| file.ends_with("snapshot.json")).unwrap(),
    );
    host.with_backup("restore DIR game --as c").fails().says("this restores an older one").says("c: checked 2 objects");
}
