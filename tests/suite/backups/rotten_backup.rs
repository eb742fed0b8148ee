//! Whichever command meets a corrupt object in the backup names its file and sets it aside.

use super::*;

/// The first keeps the size and the time.
const DAMAGES: [fn(&Path); 2] = [flip_bit, |file| write(file, "fir")];

#[test]
fn each_command_that_needs_a_corrupt_object_names_it_and_sets_it_aside() {
    for words in ["restore DIR game --as copy", "fsck game --repair --from DIR", "backup DIR"] {
        for (damage, host) in DAMAGES.into_iter().zip(both_stores("").map(in_use)) {
            host.back_up();
            host.rot(b"first");
            damage(&host.backed_up(b"first"));
            let ran = host.with_backup(words).fails();
            ran.says(&format!("the backup's file {} is corrupt", host.backed_up(b"first").display()));
            ran.says("for hero.psd").lacks("has a copy").lacks("--repair --from");
            assert!(host.backup_dir().join("damaged").join(object_path(b"first")).exists(), "{words}");
            host.with_backup("backup DIR").fails().says("the backup has no copy").lacks("--repair --from");

            host.admin("fsck game --repair").fails().says("missing");
            host.upload().put(b"first").is(200);
            host.with_backup("backup DIR game").ok();
            assert_eq!(read(host.backed_up(b"first")), "first");
        }
    }
}

#[test]
fn a_repair_of_a_missing_object_finds_a_copy_of_the_wrong_size_corrupt() {
    let host = in_use(Host::with(""));
    host.back_up();
    host.sh("rm -r repos/game.git/lfs/objects").ok();
    write(host.backed_up(b"first"), "fir");
    let ran = host.with_backup("fsck game --repair --from DIR").fails();
    ran.says(&format!("{} is corrupt", oid(b"first"))).says(&format!("repaired {}", oid(b"second")));
}

#[test]
fn a_truncated_copy_is_made_again_with_a_warning() {
    let host = in_use(Host::with("[maintenance]\nbackup = ~/../backup"));
    host.back_up();
    write(host.backed_up(b"first"), "");
    host.admin("maintain").ok().says(&format!("{} was corrupt, and has been copied again", oid(b"first")));
    assert_eq!(read(host.backed_up(b"first")), "first");
}

#[test]
fn a_restore_reports_the_loss_of_an_object_that_no_pointer_of_the_repository_names() {
    let host = Host::with("");
    host.upload().put(b"for a borrower").is(200);
    host.back_up();
    flip_bit(&host.backed_up(b"for a borrower"));
    host.with_backup("restore DIR game --as a").fails().says("is corrupt; it was moved to damaged/");
    let lacks = format!("the backup lacks 1 object, such as {}", oid(b"for a borrower"));
    host.with_backup("restore DIR game --as b").fails().says(&lacks);

    // The host still has it.
    host.back_up();
    host.with_backup("restore DIR game --as c").ok();
    host.download_from("c").has(b"for a borrower");
}

#[test]
fn the_nightly_check_reads_the_files_of_every_snapshot_once_in_its_period() {
    let host = in_use(Host::with("[maintenance]\nbackup = ~/../backup\nverify = 3d"));
    let refs = host.backup_dir().join("snapshots").join(host.back_up()).join("repositories/game.git/packed-refs");
    host.add_file("game", "main", "hero.psd", b"third");
    flip_bit(&refs);
    let nights: String = (0..3).map(|_| host.admin("maintain").run().text()).collect();
    assert_eq!(nights.matches(&format!("{} is corrupt", refs.display())).count(), 1, "{nights}");
}
