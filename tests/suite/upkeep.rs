//! `status`, `locks`, `fsck` and `gc` on disk.

use std::fs;

use serde_json::json;

use crate::support::*;

/// A store with the old objects `kept`, to which a pointer leads, and `junk`, to which none does.
pub fn with_junk() -> Host {
    let host = Host::with("");
    host.upload().put(b"kept").is(200);
    host.upload().put(b"junk").is(200);
    host.point_to("main", &[b"kept"]);
    host.age_objects();
    host
}

#[test]
fn status_counts_and_takes_names_paths_or_all() {
    let host = with_junk();
    host.upload().lock("a").is(201);
    let status = host.report("status");
    assert_eq!(
        [&status["objects"], &status["bytes"], &status["locks"], &status["operation"]],
        [&json!(2), &json!(8), &json!(1), &json!(null)]
    );
    assert!(status["free"].as_u64().unwrap() > 0);
    let outside = host.init("outside.git", &[]);
    host.init("repos/empty.git", &[]);
    for (words, count) in
        [("game", 1), ("repos/game.git ./outside.git", 2), ("--all", 2), (&format!("{} game", outside.display()), 2)]
    {
        assert_eq!(
            host.admin(&format!("status {words}")).ok().says("game: 2 objects (8 B), 1 lock,").out.lines().count(),
            count
        );
    }
    host.admin("status").fails().says("give --all");
    host.admin("status absent").fails().says("no repository absent");
    write(host.root.join("empty.git/lfs/host/format"), "9");
    host.admin("status --all").fails().says("empty: this store has format 9").says("game: 2 objects");
}

#[test]
fn locks_are_released_by_path_id_owner_or_age() {
    let host = Host::with("audit = ~/audit.jsonl");
    write(host.repo.join("lfs/locks/ab"), "v1:1000000000:old");
    let ids = [("alice", "a"), ("alice", "b"), ("bob", "c"), ("bob", "d"), ("carol", "e")]
        .map(|(user, path)| host.upload_as(user).lock(path).id());
    assert_eq!(host.report("locks list")["locks"][0]["owner"], "alice");
    host.admin("locks release game").fails().says("say which locks");
    host.admin("locks release game a typo").fails().says("'typo'");
    for (words, left) in [
        ("game --older-than 30d", "abcde"),
        ("game ./A", "bcde"),
        (&format!("game {}", ids[4]), "bcd"),
        ("game --owner bob --older-than 1d", "bcd"),
        ("--all --owner bob", "b"),
    ] {
        host.admin(&format!("locks release {words}")).ok();
        assert_eq!(host.download().paths(10).concat(), left);
    }
    assert_eq!(host.audit().pop().unwrap()["owner"], "bob");
}

#[test]
fn text_from_users_cannot_put_control_codes_on_the_terminal() {
    let host = Host::with("");
    host.init("repos/\u{1b}[2J.git", &[]);
    host.upload().lock("a\u{202e}b").is(201);
    host.import(&host.repo, &history("main", [vec![("\u{1b}[31m\u{9b}".into(), pointer(b"absent"))]]));
    for words in ["status --all", "locks list --all", "fsck --all", "repo list"] {
        for json in ["", "--json"] {
            let text = host.admin(&format!("{words} {json}")).run().text();
            assert!(text.is_ascii() && !text.contains('\u{1b}') && text.contains("[2J"), "{text:?}");
        }
    }
}

#[test]
fn a_flipped_bit_is_found_by_fsck_and_healed_by_a_push() {
    let host = Host::with("");
    let sshd = host.sshd("");
    let alice = Person::with_account(&host, &sshd, "alice");
    let object = bytes(1, 3 << 20);
    alice.start("server:~/repos/game");
    alice.commit("art/a.bin", &object);
    let commit = alice.git("rev-parse HEAD").ok().out.trim().to_owned();
    alice.commit("art/a.bin", b"later");
    alice.push().ok();
    assert_eq!(host.report("fsck")["objects"], 2);

    let mut flipped = object.clone();
    flipped[2 << 20] ^= 1;
    write(host.object_file(&object), &flipped);
    assert_eq!(host.admin("fsck game --json").fails().json()[0]["damaged"], json!([oid(&object)]));
    assert!(host.object_file(&object).exists());
    host.admin("fsck game --repair").fails().says("moved aside");
    assert!(fs::read(&files(host.repo.join("lfs/host/damaged"))[0]).unwrap() == flipped);
    let missing = json!([{"oid": oid(&object), "size": object.len(), "path": "art/a.bin", "commit": commit}]);
    assert_eq!(host.admin("fsck game --json").fails().json()[0]["missing"], missing);

    alice.git("lfs push --all origin").ok();
    host.admin("fsck game").ok().says("0 faults");
    host.download().has(&object);
}

#[test]
fn fsck_names_a_damaged_lock_file_and_minds_no_pointer_outside_history() {
    let host = with_junk();
    host.point_to("gone", &[b"absent"]);
    host.git("branch -D gone").ok();
    host.admin("fsck game").ok();
    write(host.repo.join("lfs/host/locks/00.json"), "");
    host.admin("fsck game").fails().says("00.json is damaged");
}

#[test]
fn long_work_shows_a_progress_bar_on_a_terminal_only() {
    let host = with_junk();
    assert_eq!(host.admin("fsck game").ok().err, "");
    host.command("script").args(["-qec", "git-lfs-host fsck game", "/dev/null"]).env("TERM", "xterm").ok().says("%");
}

#[test]
fn gc_trashes_only_what_is_old_and_named_nowhere() {
    let host = with_junk();
    let mut wire = host.upload();
    for object in [&b"dangling"[..], b"borrowed", b"claimed"] {
        wire.put(object).is(200);
    }
    host.point_to("gone", &[b"dangling"]);
    host.git("branch -D gone").ok();
    let lender = host.init("lender.git", &[]);
    host.import(&lender, &history("main", [vec![("a".into(), pointer(b"borrowed").replace('\n', "\r\n"))]]));
    write(host.repo.join("objects/info/alternates"), lender.join("objects").to_str().unwrap());
    write(host.repo.join("lfs/objects/ab/notes.txt"), "not ours");
    host.age_objects();
    wire.put(b"new").is(200);
    wire.batch(&[], &[b"claimed"]).is(200);

    let before = tree(&host.repo);
    assert_eq!(host.report("gc --dry-run")["trashed"]["oids"], json!([oid(b"junk")]));
    assert_eq!(host.report("gc --grace 31d")["trashed"]["objects"], 0);
    assert_eq!(tree(&host.repo), before);
    assert_eq!(host.report("gc")["trashed"], json!({"objects": 1, "bytes": 4, "oids": [oid(b"junk")]}));
    assert_eq!(host.objects().len(), 6);
    host.admin("gc game").ok().lacks("moved").says("2 objects (16 B) for the repositories in objects/info/alternates");
    host.admin("gc game --grace 14").fails().says("not a duration");
}

#[test]
fn trash_can_be_restored_until_it_is_older_than_the_grace() {
    let host = with_junk();
    host.admin("gc game").ok();
    host.download().get(b"junk").is(404);
    host.admin("gc game --restore").ok().says("1 object (4 B) brought back");
    host.admin("gc game").ok().says("nothing to do");
    host.download().has(b"junk");

    host.age_objects();
    assert_eq!(host.report("gc --grace 0s")["deleted"]["objects"], 0);
    assert_eq!(host.report("status")["trash"]["objects"], 1);
    assert_eq!(host.report("gc --grace 0s")["deleted"]["objects"], 1);
    assert!(files(host.repo.join("lfs/host/trash")).is_empty());
}

#[test]
fn trash_that_a_pointer_names_again_is_brought_back_not_deleted() {
    let host = with_junk();
    host.admin("gc game").ok();
    host.point_to("late", &[b"junk"]);
    let report = host.report("gc --grace 0s");
    assert_eq!((&report["restored"]["objects"], &report["deleted"]["objects"]), (&json!(1), &json!(0)));
    host.download().has(b"junk");
}

#[test]
fn trash_that_is_the_only_sound_copy_of_a_named_object_is_kept() {
    let host = with_junk();
    host.git("config core.fsyncObjectFiles true").ok();
    host.admin("gc game").ok();
    host.point_to("late", &[b"junk"]);
    write(host.object_file(b"junk"), "ju");
    assert_eq!(host.report("gc --grace 0s")["deleted"]["objects"], 0);
    host.admin("fsck --repair game").fails().says("gc --restore");
    host.admin("gc --restore game").ok();
    host.download().has(b"junk");
}

#[test]
fn gc_needs_force_where_history_may_be_elsewhere() {
    for (prepare, cause) in [
        ("git update-ref -d refs/heads/main; git prune", "no pointers"),
        ("git rev-parse main > shallow", "shallow"),
        ("git config remote.origin.promisor true", "partial"),
        (
            "git init -q --bare ../fork.git; mkdir ../fork.git/lfs; ln -s $PWD/lfs/objects ../fork.git/lfs",
            "fork has the same lfs/objects",
        ),
    ] {
        let host = with_junk();
        host.sh(prepare).current_dir(&host.repo).ok();
        host.admin("gc game").fails().says(cause).says("--force");
        assert_eq!(host.objects().len(), 2);
        host.admin("gc game --force").ok();
        assert!(!host.object_file(b"junk").exists());
    }
}

#[test]
fn if_git_fails_nothing_moves() {
    for damage in [
        "blob=$(git rev-parse main:0.bin); rm -f objects/$(echo $blob | sed 's|..|&/|')",
        "git gc -q; chmod +w objects/pack/*; truncate -s 100 objects/pack/*.idx",
        "echo /nowhere > objects/info/alternates",
        "echo 1111111111111111111111111111111111111111 > refs/heads/broken",
    ] {
        let host = with_junk();
        host.sh(damage).current_dir(&host.repo).ok();
        host.admin("gc game --force").fails().says("git ").says("failed");
        assert_eq!(host.objects().len(), 2, "{damage}");
    }
}

#[test]
fn gc_keeps_an_old_object_that_a_push_comes_to_need_while_it_searches() {
    for push in ["git lfs push origin main", "git push --no-verify origin main:side"] {
        let host = with_junk();
        host.admin("hook install game").ok();
        let sshd = host.sshd("");
        let alice = Person::with_account(&host, &sshd, "alice");
        alice.start(&format!("server:{}", host.repo.display()));
        alice.commit("a.bin", b"junk");
        // This git holds gc up at the end of its search.
        let hold = "case \"$*\" in *--batch) touch ~/searched; while [ ! -e ~/go ]; do sleep 0.05; done; esac";
        script(host.home.join("slow/git"), &format!("{hold}\nPATH='{}' exec git \"$@\"", search_path()));
        std::thread::scope(|scope| {
            let path = format!("{}/slow:{}", host.home.display(), search_path());
            let gc = scope.spawn(|| host.admin("gc game --json").env("PATH", path).ok());
            wait_until("gc has searched", || host.home.join("searched").exists());
            let pushed = alice.command("sh").args(["-c", push]).run();
            write(host.home.join("go"), "");
            assert_eq!((pushed.code, &gc.join().unwrap().json()[0]["trashed"]["objects"]), (Some(0), &json!(0)));
        });
        host.download().has(b"junk");
    }
}

#[test]
fn gc_keeps_what_a_fork_refers_to_and_does_not_hold_itself() {
    for config in [true, false] {
        let host = with_junk();
        if !config {
            fs::remove_file(host.config_file()).unwrap();
        }
        let fork = host.init("repos/people/fork.git", &[]);
        let sshd = host.sshd("");
        let alice = Person::with_account(&host, &sshd, "alice");
        alice.start("server:~/repos/people/fork.git");
        alice.git("config -f .lfsconfig lfs.url").arg(format!("ssh://server{}", host.repo.display())).ok();
        alice.commit("a.bin", b"the fork's");
        alice.push().ok();
        host.age_objects();
        assert_eq!(host.admin("gc --all --json").ok().json()[0]["trashed"]["oids"], json!([oid(b"junk")]));
        host.admin("gc --force --grace 0s repos/game").ok();
        alice.clone_from("server:~/repos/people/fork.git").ok();
        alice.has("a.bin", b"the fork's");

        Wire::open(&mut host.transfer_at(&fork, "upload")).put(b"the fork's").is(200);
        host.admin("gc repos/game").ok().says("people/fork needs").lacks("moved");
        alice.git("rm -q .lfsconfig").ok();
        alice.git("commit -qm own").ok();
        alice.push().ok();
        assert_eq!(host.admin("gc --json repos/game").ok().json()[0]["trashed"]["oids"], json!([oid(b"the fork's")]));
        fs::remove_dir_all(fork.join("lfs")).unwrap();
        assert_eq!(host.admin("gc --json --grace 0s repos/game").ok().json()[0]["restored"]["objects"], 1);
    }
}

#[test]
fn gc_needs_force_beside_a_repository_that_git_cannot_read() {
    let host = with_junk();
    write(host.init("repos/fork.git", &[]).join("refs/heads/broken"), "1".repeat(40));
    host.admin("gc game").fails().says("fork may refer to objects here").says("--force");
    assert_eq!(host.objects().len(), 2);
    assert_eq!(host.report("gc --force")["trashed"]["objects"], 1);
}

#[test]
fn gc_of_all_repositories_reads_each_at_most_twice() {
    let host = with_junk();
    host.sh("for n in 1 2 3 4 5 6 7; do cp -a repos/game.git repos/$n.git; done").ok();
    script(
        host.home.join("counting/git"),
        &format!("echo \"$*\" >> ~/calls\nPATH='{}' exec git \"$@\"", search_path()),
    );
    let path = format!("{}/counting:{}", host.home.display(), search_path());
    assert_eq!(host.admin("gc --all").env("PATH", path).ok().out.matches("1 object (4 B) moved").count(), 8);
    assert_eq!(read(host.home.join("calls")).matches("--batch-all-objects").count(), 16);
}
