//! `purge`. `backups/purges.rs` has what it means for backups.

use std::os::unix::fs::symlink;
use std::process::Command;

use serde_json::json;

use crate::guarded_pushes::guarded;
use crate::support::*;

pub const SECRET: &[u8] = b"the password is swordfish";

impl Host {
    /// Purges `SECRET` from a repository.
    pub fn purge(&self, repo: &str, flags: &str) -> Command {
        self.admin(&format!("purge {repo} {} {flags}", oid(SECRET)))
    }

    /// The files and keys of `game` that have the name of `SECRET`.
    pub fn traces(&self) -> Vec<String> {
        let on_disk = files(self.repo.join("lfs")).into_iter().map(|file| file.display().to_string());
        self.stored("").into_iter().chain(on_disk).filter(|name| name.contains(&oid(SECRET))).collect()
    }
}

fn leaking(host: Host) -> Host {
    host.add_file("game", "main", "hero.bin", b"hero");
    host.add_file("game", "main", "keys/prod.bin", SECRET);
    host
}

#[test]
fn a_purge_destroys_every_copy_and_the_object_stays_out_until_an_undo() {
    let config = "audit = ~/audit.jsonl\n[archive]\nlfs = true\n[quota \"game\"]\nsize = 1m";
    for host in both_stores(config) {
        host.upload_as("bob").put_from(SECRET, 0, &SECRET[..9]).is(422);
        let host = leaking(host);
        host.track("game");
        for area in ["trash", "damaged"] {
            host.plant(&format!("host/{area}/{}.1700000000", oid(SECRET)), SECRET);
        }
        host.purge("game", "--force --reason leaked")
            .ok()
            .says("keys/prod.bin")
            .says("(25 B in the trash, 25 B in the store, 25 B in the quarantine, 9 B in a partial upload)");
        assert_eq!(host.traces(), [""; 0]);
        let line = host.audit().pop().unwrap();
        assert_eq!(
            [&line["what"], &line["reason"], &line["oids"]],
            [&json!("purge"), &json!("leaked"), &json!([oid(SECRET)])]
        );

        let why = "by an administrator, with the reason 'leaked'";
        host.download().get(SECRET).is(410).says(why);
        host.archive("game", "main").fails().says("'keys/prod.bin'").says(why);
        let mut upload = host.upload();
        upload.batch(&[], &[SECRET]).is(410).says(why).says("--undo");
        upload.put(SECRET).is(410);
        upload.put_from(SECRET, 0, &SECRET[..9]).is(410);
        assert_eq!(host.traces(), [""; 0]);
        assert_eq!([&host.report("fsck")["purged"], &host.report("status")["objects"]], [1, 1]);
        host.admin("gc game --grace 0s").ok();
        host.download().has(b"hero");
        host.purge("game", "--force").ok().says("no copy here");
        host.download().get(SECRET).is(410).says(why);

        host.purge("game", "--undo --dry-run").ok();
        upload.put(SECRET).is(410);
        host.purge("game", "--undo").ok();
        assert_eq!(host.audit().pop().unwrap()["what"], "purge-undo");
        host.admin("fsck game").fails().says("missing");
        upload.put(SECRET).is(200);
        host.download().has(SECRET);
        host.purge("game", "--undo").fails().says("is not purged");
    }
}

#[test]
fn a_purge_asks_on_a_terminal_and_needs_force_elsewhere() {
    let host = leaking(Host::with(""));
    let answering = |answer: &str| {
        host.sh(&format!("echo {answer} | script -qec 'git-lfs-host purge game {}' /dev/null", oid(SECRET)))
    };
    host.purge("game", "").fails().says("game loses keys/prod.bin at refs/heads/main").says("give --force");
    host.purge("game", "--dry-run --force").ok().says("1 object would be purged");
    answering("n").fails().says("[y/N]").says("nothing was destroyed");
    host.admin(&format!("purge game {} {} --force", oid(SECRET), oid(b"a slip"))).fails().says("has no object");
    host.admin("purge game 0123456789 --force").fails().says("64 hex digits");
    host.admin("purge game --force").fails().says("--path");
    host.download().has(SECRET);
    answering("y").ok().says("purged 1 object");
    host.download().get(SECRET).is(410);
}

#[test]
fn a_pattern_takes_every_version_even_one_that_a_forced_push_has_left_behind() {
    let host = leaking(Host::with(""));
    host.add_file("game", "main", "keys/prod.bin", b"second");
    host.add_file("game", "dropped", "keys/[test].bin", b"third");
    host.git("update-ref -d refs/heads/dropped").ok();
    host.commit_text("game", "main", "keys/notes.txt", "plain");
    host.admin("purge game --force --path keys").fails().says("no file in any commit matches 'keys'");
    host.admin("purge game --force --path *.txt").fails().says("rewrite of history").says("nothing to purge");
    host.admin("purge game --dry-run --path keys/[test].bin --path prod.*").ok().says("3 objects would");
    host.admin("purge game --force --path ./keys/")
        .ok()
        .says("purged 3 objects")
        .says("has keys/notes.txt in git itself");
    for version in [SECRET, b"second", b"third"] {
        host.download().get(version).is(410);
    }
    host.download().has(b"hero");
}

#[test]
fn a_purge_names_every_tip_that_loses_a_file_and_every_other_copy() {
    for host in both_stores("").map(leaking) {
        let pinned = host.git("rev-parse main").ok().out.trim().to_owned();
        host.git("branch same").ok();
        host.git("tag v1").ok();
        host.git("tag tree main^{tree}").ok();
        host.git("branch before main~").ok();
        host.commit_text("game", "main", "copy.bin", &pointer(SECRET));
        for command in ["fork game fork", "fork game old", "delete old", "create user", "create top"] {
            host.admin(&format!("repo {command}")).ok();
        }
        host.commit_text("user", "main", ".lfsconfig", "[lfs]\nurl = git@server:game.git");
        host.commit_text("user", "main", "used.bin", &pointer(SECRET));
        host.import(&host.git_dir("top"), &(history("main", [vec![]]) + &format!("M 160000 {pinned} game\n")));
        host.back_up();

        let report = host.purge("game", "--force").ok();
        let losses = Vec::from_iter(report.out.lines().filter(|line| line.contains(" loses ")));
        let mut expected = Vec::from_iter(
            ["heads/main", "heads/same", "tags/v1", "tags/tree"]
                .map(|tip| format!("game loses keys/prod.bin at refs/{tip}")),
        );
        expected.push("game loses copy.bin at refs/heads/main".to_owned());
        expected.push(format!("game loses keys/prod.bin at commit {pinned:.12}, which top has as a submodule"));
        expected.push("user loses used.bin at refs/heads/main".to_owned());
        assert!(
            losses.len() == expected.len() && expected.iter().all(|line| losses.contains(&line.as_str())),
            "{losses:#?}"
        );
        report.says(&format!(
            "fork keeps a copy in the store; to destroy that, run 'git-lfs-host purge fork {}'",
            oid(SECRET)
        ));
        report.says("the deleted repository old keeps a copy").says(host.backed_up(SECRET).to_str().unwrap());
        host.download_from("fork").has(SECRET);
        host.admin("fsck --all").ok();
        host.back_up();

        std::fs::rename(host.backup_dir(), host.scratch("unmounted")).unwrap();
        host.purge("fork", "--force").ok().says("may keep a copy").says("was not told");
    }
}

#[test]
fn a_repository_that_shares_the_objects_by_a_link_is_purged_too() {
    let host = leaking(Host::with(""));
    host.admin("repo create twin").ok();
    std::fs::create_dir_all(host.git_dir("twin").join("lfs")).unwrap();
    symlink(host.repo.join("lfs/objects"), host.git_dir("twin").join("lfs/objects")).unwrap();
    host.purge("game", "--force").ok().says("twin has the same store").lacks("keeps a copy");
    host.wire_to("twin").put(SECRET).is(410);
    host.purge("game", "--undo").ok();
    host.wire_to("twin").put(SECRET).is(200);
}

#[test]
fn stock_clients_are_told_why_and_new_work_goes_on() {
    for client in CLIENTS {
        let (host, _sshd, alice, bob) = guarded("");
        let (alice, bob) = (client(alice), client(bob));
        bob.git("config --global --unset lfs.transfer.maxretries").ok();
        alice.commit("key.bin", SECRET);
        alice.push().ok();
        host.admin("purge game --path key.bin --force --reason leaked").ok();
        bob.git("pull").env("GIT_LFS_SKIP_SMUDGE", "1").ok();
        bob.git("lfs pull").fails().says("with the reason 'leaked'");

        alice.sh("git rm -q key.bin; git commit -qm remove").ok();
        alice.push().ok();
        bob.clone_from("server:game").ok();
        alice.commit("again.bin", SECRET);
        alice.git("lfs push --object-id origin").arg(oid(SECRET)).fails().says("was purged");
        alice.git("push --no-verify").fails().says("'again.bin' points to").says("was purged");
        assert_eq!(host.traces(), [""; 0]);

        alice.commit("again.bin", b"harmless");
        alice.follow(alice.git("push --no-verify").fails().says("which the server lacks").lacks("purged"));
        alice.git("push --no-verify").ok();
        bob.git("pull").ok();
        bob.has("again.bin", b"harmless");
    }
}

#[test]
fn someone_who_never_had_the_purged_version_may_lock_the_file_to_replace_it() {
    let host = leaking(Host::with("[locks]\nstale = refuse"));
    host.upload_as("bob").lock("keys/prod.bin").is(400).says("not downloaded");
    host.purge("game", "--force").ok();
    host.upload_as("bob").lock("keys/prod.bin").is(201);
}

#[test]
fn an_import_takes_over_the_purges_of_its_source() {
    let (host, _sshd, alice, _bob) = guarded("");
    alice.commit("key.bin", SECRET);
    alice.push().ok();
    host.purge("game", "--force").ok();
    let ssh = format!("ssh -F {}/ssh_config", alice.home.display());
    for (name, source) in [("near", host.repo.to_str().unwrap()), ("far", "server:game")] {
        host.admin(&format!("repo import {name} {source}")).env("GIT_SSH_COMMAND", &ssh).ok().says("left out 1 purged");
        host.wire_to(name).put(SECRET).is(410).says("at the source");
    }
    host.admin("fsck --all").ok();
}

#[test]
fn a_purge_says_so_if_clients_get_the_file_from_another_store() {
    let host = leaking(Host::with(""));
    host.admin("repo fork game user").ok();
    host.git_in("user", "branch own").ok();
    host.commit_text("user", "main", ".lfsconfig", "[lfs]\nurl = git@server:game.git");
    let losses = |repo| {
        Vec::from_iter(
            host.purge(repo, "--dry-run")
                .ok()
                .out
                .lines()
                .filter_map(|line| Some(line.strip_prefix("user loses keys/prod.bin at ")?.to_owned())),
        )
    };
    assert_eq!([losses("game"), losses("user")], [["refs/heads/main"], ["refs/heads/own"]]);
    host.purge("user", "--force").ok().says("clients of user can still download from game");
}

#[test]
fn an_object_that_has_expired_counts_as_purged_until_an_undo() {
    let host = leaking(Host::with("[retention \"game\"]\nversions = 1"));
    host.add_file("game", "main", "keys/prod.bin", b"second");
    host.age_objects();
    host.admin("expire game").ok();
    host.purge("game", "--force").ok().says("in the trash");
    host.admin("fsck game").ok().says("1 object purged").lacks("expired");
    host.purge("game", "--undo").ok();
    host.admin("fsck game").ok().says("1 old version expired");
}

#[test]
fn the_http_api_says_why_too() {
    let host = leaking(Host::with(""));
    let _server = host.serve("");
    host.purge("game", "--force --reason leaked").ok();
    let (api, route) = (host.api("alice", "upload"), format!("/objects/{}", oid(SECRET)));
    for operation in ["download", "upload"] {
        let error = api.batch(operation, &[SECRET, b"hero"]).is(200).json()["objects"][0]["error"].clone();
        assert!(error["code"] == 410 && error["message"].as_str().unwrap().contains("'leaked'"), "{error}");
    }
    api.send("PUT", &route, &[], SECRET).is(410);
    api.get(&route).is(410);
}

#[test]
fn an_upload_that_is_under_way_does_not_bring_it_back() {
    for host in both_stores("").map(leaking) {
        for arguments in [&[][..], &["offset=0"]] {
            let (mut upload, request) = (host.upload(), put_request(SECRET, arguments, SECRET));
            upload.put(b"hero").is(200);
            upload.send(&request[..request.len() - 10]);
            host.purge("game", "--force").ok();
            upload.exchange(&request[request.len() - 10..]).unwrap().is(410);
            assert_eq!(host.traces(), [""; 0]);
            host.purge("game", "--undo").ok();
        }
    }
}

#[test]
fn fsck_reports_what_an_interrupted_purge_has_left_and_gc_does_not_restore_it() {
    let host = leaking(Host::with(""));
    host.purge("game", "--force").ok();
    host.plant(&format!("host/trash/{}.1700000000", oid(SECRET)), SECRET);
    host.admin("fsck game").fails().says("was purged, but is still in the trash");
    host.admin("gc game --restore").ok();
    host.download().get(SECRET).is(410);
    host.purge("game", "--force").ok();
    host.admin("fsck game").ok();
}

#[test]
fn with_s3_a_purge_lasts_through_renames_forks_migrations_and_imports() {
    let host = leaking(Host::with(""));
    let source = host.scratch("source.git");
    host.command("cp").arg("-a").args([&host.repo, &source]).ok();
    let host = host.moved_to(Some(&format!("test/{}", fastrand::u64(..))), "");
    write(host.repo.join(format!("lfs/host/trash/{}.1700000000", oid(b"unused"))), "unused");
    host.admin("migrate game --to s3").ok();
    host.admin("purge game --force").arg(oid(b"unused")).ok().says("in the trash from before the migration");
    host.purge("game", "--force").ok().says("in the store from before the migration");
    assert_eq!(host.traces(), [""; 0]);
    for command in ["fork game fork", "rename fork other", "delete other", "restore other"] {
        host.admin(&format!("repo {command}")).ok();
    }
    host.wire_to("other").put(SECRET).is(410);
    host.admin("fsck --all").ok();

    host.admin("repo import copy").arg(&source).ok();
    host.purge("copy", "--force").ok();
    host.admin("repo import copy").arg(&source).ok().says("left out 1 purged object");
    host.download_from("copy").get(SECRET).is(410);

    host.admin("migrate game --to disk").ok();
    let prefix = host.prefix.clone();
    let host = host.moved_to(None, "");
    host.upload().put(SECRET).is(410);
    host.admin("purge game --force --path hero.bin").ok();
    host.purge("game", "--undo").ok();
    let host = host.moved_to(prefix.as_deref(), "");
    host.admin("migrate game --to s3").ok();
    host.download().get(b"hero").is(410);
    host.upload().put(SECRET).is(200);
}

#[test]
fn the_report_names_a_lock_and_advises_no_command_that_would_destroy_another_deleted_repository() {
    let host = leaking(Host::with(""));
    host.upload_as("bob").lock("keys/prod.bin").is(201);
    for command in ["create old", "delete old", "fork game old", "delete old"] {
        host.admin(&format!("repo {command}")).ok();
    }
    let report = host.purge("game", "--dry-run").ok();
    report.says("bob has locked keys/prod.bin").says("would first destroy 1 older one").lacks("repo purge old");
    host.sh("git-lfs-host repo create old; git-lfs-host repo delete old").ok();
    host.purge("game", "--dry-run").ok().says("restore and rename 1 newer one");
    host.admin("repo purge old").ok();
    host.purge("game", "--dry-run").ok().says("'git-lfs-host repo purge old'");
}
