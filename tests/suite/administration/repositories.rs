//! `repo rename`, `fork`, `delete` and `restore`, on both stores.

use std::os::unix::fs::MetadataExt;
use std::process::Stdio;
use std::time::Duration;

use super::*;

/// Each has two objects, a branch for each, and a lock.
fn hosts(config: &str) -> impl Iterator<Item = Host> {
    both_stores(config).inspect(|host| {
        let mut wire = host.upload_as("alice");
        wire.put(b"art").is(200);
        wire.put(b"sketch").is(200);
        wire.lock("held").is(201);
        host.point_to("main", &[b"art"]);
        host.point_to("side", &[b"sketch"]);
    })
}

#[track_caller]
fn is_whole(host: &Host, repo: &str, locks: usize) {
    let report = &host.admin(&format!("status {repo} --json")).ok().json()[0];
    assert_eq!((report["objects"].as_u64(), report["locks"].as_u64()), (Some(2), Some(locks as u64)));
    host.admin(&format!("fsck {repo}")).ok();
    host.command("git").args(["-C", &format!("repos/{repo}.git"), "rev-parse", "main"]).ok();
}

#[track_caller]
fn a_new_game_inherits_nothing(host: &Host, old_session: &mut Wire, old_token: &Api) {
    host.init("repos/game.git", &[]);
    old_session.put(b"late").is(500);
    old_token.get("/locks").is(401).says("renamed or deleted");
    let report = host.report("status");
    assert!(report["objects"] == 0 && report["locks"] == 0, "{report}");
}

#[test]
fn objects_locks_and_exact_rules_follow_a_rename() {
    let rules = "[repo \"game.git\"] # ours\nwrite = alice\n[repo \"g*\"]\nread = bob\n[repo \"art/*\"]\nread = carol\n[retention \"art/*\"]\nversions = 1";
    for host in hosts(&format!("{AUDIT}\n{rules}")) {
        let _server = host.serve("");
        let (mut session, token) = (host.upload_as("alice"), host.api("alice", "upload"));
        session.put(b"art").is(200);
        host.admin("repo create taken").ok();
        for (name, cause) in
            [("taken", "exists already"), ("taken.git/x", "not a repository name"), ("../x", "not a repository name")]
        {
            host.admin(&format!("repo rename game {name}")).fails().says(cause);
        }
        let renamed = host.admin("repo rename game art/new").ok();
        renamed.says("bob loses access to art/new").says("carol gains access to art/new").lacks("alice");
        renamed.says("'expire' will apply [retention \"art/*\"] versions = 1 to art/new");
        is_whole(&host, "art/new", 1);
        assert_eq!(host.role("alice", "art/new"), "write");
        read(host.config_file()).says("[repo \"art/new\"] # ours");
        assert!(host.changes().contains(&"repo-rename".to_owned()) && host.stored("").is_empty());
        a_new_game_inherits_nothing(&host, &mut session, &token);
    }
}

#[test]
fn a_deleted_repository_is_out_of_reach_until_it_is_restored_or_collected() {
    for host in hosts("") {
        let _server = host.serve("");
        let (mut session, token) = (host.upload_as("alice"), host.api("alice", "upload"));
        host.admin("repo delete game").ok();
        let trashed = tree(host.root.join(".git-lfs-host/deleted")).into_iter().find(|path| path.is_dir()).unwrap();
        for path in [&trashed, trashed.strip_prefix(&host.root).unwrap()] {
            host.transfer_at(path, "download").fails().says("does not exist");
        }
        host.command("git").arg("ls-remote").arg(&trashed).fails().says("does not appear to be a git repository");
        assert_eq!(host.admin("repo list").ok().out, "");
        a_new_game_inherits_nothing(&host, &mut session, &token);
        host.admin("repo restore game").fails().says("exists already");
        host.admin("repo rename game second").ok();

        host.admin("gc --all").ok().lacks("for good");
        host.admin("gc --all --grace 0s --dry-run").ok().says("would be removed for good");
        host.admin("repo list --deleted").ok().says("game  deleted");
        host.admin("repo restore game").ok();
        is_whole(&host, "game", 1);
        host.upload().put(b"art").is(200);

        host.admin("repo delete game").ok();
        assert_eq!(host.admin("gc --all --grace 0s --json").ok().json()[0]["purged"], true);
        host.admin("repo restore game").fails().says("no deleted repository");
        assert!(tree(host.root.join(".git-lfs-host/deleted")).is_empty());
        if let Some(prefix) = &host.prefix {
            assert_eq!(host.keys_below(&format!("{prefix}/")), [] as [String; 0]);
        }
    }
}

#[test]
fn a_fork_shares_bytes_and_nothing_else() {
    for host in hosts("") {
        host.git("update-ref refs/notes/x main").ok();
        host.admin("repo fork game art/copy").ok();
        is_whole(&host, "art/copy", 0);
        let fork = host.root.join("art/copy.git");
        assert_eq!(host.command("git").arg("-C").arg(&fork).arg("show-ref").ok().out, host.git("show-ref").ok().out);
        read(fork.join("config")).lacks("origin");
        assert!(fork.join("hooks/pre-receive").exists());
        if host.prefix.is_none() {
            assert_eq!(host.object_file(b"art").metadata().unwrap().nlink(), 2);
        }

        host.open("art/copy", "upload").lock("held").is(201);
        host.upload().put(b"art").is(200);
        for command in ["gc game --grace 0s", "gc game --grace 0s", "repo delete game", "gc --all --grace 30d"] {
            host.admin(command).ok();
        }
        is_whole(&host, "art/copy", 1);
        host.admin("gc --all --grace 0s").ok().says("for good");
        host.open("art/copy", "download").has(b"art");
    }
}

#[test]
fn a_move_that_would_break_a_repository_is_refused() {
    let host = Host::with("");
    host.sh("cd repos; git init -q work; git clone -q --bare --shared game.git borrower.git; mkdir store; ln -s ../store borrower.git/lfs").ok();
    for (repo, cause) in [("work", "work tree"), ("game", "alternates in borrower"), ("borrower", "relative link")] {
        host.admin(&format!("repo rename {repo} new")).fails().says(cause);
        host.admin(&format!("repo delete {repo}")).fails().says(cause);
    }
}

/// Kills the command after ever longer times, until one run gets through.
fn kill_until_it_finishes(host: &Host, command: &str, is_done: impl Fn() -> bool) {
    for round in 0.. {
        let mut child = host.admin(command).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(Duration::from_millis(1).mul_f64(1.4_f64.powi(round)));
        child.kill().unwrap();
        if child.wait().unwrap().success() {
            return;
        }
        if is_done() {
            // The next command of any kind finishes what is left.
            host.admin(&format!("repo create after/{}", fastrand::u64(..))).ok();
            return;
        }
        assert!(round < 35, "{command} cannot be finished: {:?}", host.admin(command).run());
    }
}

#[test]
fn each_command_can_be_run_again_after_a_kill() {
    for host in hosts("") {
        let exists = |name: &str| host.root.join(format!("{name}.git")).exists();
        kill_until_it_finishes(&host, "repo fork game copy", || exists("copy"));
        is_whole(&host, "copy", 0);
        kill_until_it_finishes(&host, "repo rename game new", || exists("new"));
        is_whole(&host, "new", 1);
        kill_until_it_finishes(&host, "repo delete new", || !exists("new"));
        kill_until_it_finishes(&host, "repo restore new", || exists("new"));
        is_whole(&host, "new", 1);
        assert_eq!(host.admin("repo list --deleted").ok().out, "");
        assert!(host.stored("").is_empty());
    }
}

#[test]
fn no_upload_that_was_acknowledged_during_a_rename_is_lost() {
    for host in hosts("") {
        let acknowledged = in_parallel(4, |index| {
            if index == 0 {
                wait_until("uploads are under way", || host.stored("objects").len() > 10);
                host.admin("repo rename game new").ok();
                return Vec::new();
            }
            let mut wire = host.upload();
            let objects = (0..).map(|n| bytes(index as u64 * 1_000_000 + n, 1000));
            objects.take_while(|object| wire.put(object).status == 200).collect()
        });
        let mut wire = host.open("new", "download");
        acknowledged.concat().iter().for_each(|object| wire.has(object));
        assert!(!host.repo.exists() && host.stored("").is_empty());
    }
}

#[test]
fn a_repository_that_appears_says_who_has_access() {
    let host = Host::with("[repo \"game\"]\nwrite = alice\n[repo \"public/*\"]\nread = @anonymous");
    host.admin("repo fork game public/copy").ok().says("@anonymous has access to public/copy: read").lacks("alice");
    host.admin("repo import public/other repos/game.git").ok().says("@anonymous has access to public/other");
    host.admin("repo fork game hidden").ok().says("no rule gives anybody access to hidden");
    host.admin("repo delete game").ok();
    host.admin("repo restore game").ok().says("alice has access to game: write");
    host.admin("repo delete game").ok();
    host.admin("repo create game").ok().says("rules name game already");
}

/// Runs a command whose renames of `path` meet a fault, as strace spells it.
fn disturb(host: &Host, command: &str, path: &std::path::Path, fault: &str) -> Ran {
    let (trace, inject) = (host.scratch("trace"), format!("inject=renameat2,renameat,rename:{fault}"));
    let strace = ["strace", "-f", "-o", trace.to_str().unwrap(), "-P", path.to_str().unwrap(), "-e", &inject];
    wrapped(&strace, &host.admin(command)).fails()
}

/// Kills `repo delete game` as it is about to move the directory, after all that comes before.
fn interrupt_delete(host: &Host) {
    disturb(host, "repo delete game", &host.repo, "signal=KILL");
    assert!(host.repo.exists() && host.root.join(".git-lfs-host/journal.json").exists());
    if host.prefix.is_some() {
        host.admin("status game").fails().says("run the same 'git-lfs-host repo' command again");
        host.admin("migrate game --to disk").fails().says("is not finished");
    }
}

#[test]
fn a_rename_that_fails_or_is_killed_never_parts_a_repository_from_its_retention() {
    for host in hosts("[retention \"**\"]\nversions = 1\n[retention \"game\"]\nversions = 100") {
        let config = read(host.config_file());
        write(host.root.join("file"), "");
        for name in ["file/game", &"x".repeat(253)] {
            host.admin(&format!("repo rename game {name}")).fails().says("cannot use");
        }
        disturb(&host, "repo rename game new", &host.repo, "error=EIO").says("nothing was moved");
        disturb(&host, "repo rename game sub/new", &host.repo, "signal=KILL");
        host.sh("rmdir repos/sub; touch repos/sub").ok();
        host.admin("repo create other").ok().says("called off an interrupted rename of game");
        is_whole(&host, "game", 1);
        assert_eq!(read(host.config_file()), config);

        // The directory has moved, and the sections have not.
        let finished =
            disturb(&host, "repo rename game new", &host.root.join(".git-lfs-host/retired"), "signal=KILL:when=2");
        assert!(host.root.join("new.git").exists() && read(host.config_file()) == config, "{finished:?}");
        host.admin("expire new --grace 0s").fails().says("is not finished");
        host.admin("repo rename new newer").ok().says("finished the interrupted rename of game to new");
        read(host.config_file()).says("[retention \"newer\"]");
        is_whole(&host, "newer", 1);
    }
}

#[test]
fn gc_removes_what_a_killed_fork_has_left() {
    let host = hosts("").next().unwrap();
    let draft = host.root.join(".git-lfs-host-copy.git.new");
    disturb(&host, "repo fork game copy", &draft, "signal=KILL");
    assert!(draft.exists());
    host.admin("gc --all").ok().says("interrupted fork to copy");
    assert!(!draft.exists());
}

#[test]
fn an_interrupted_delete_is_called_off_aloud_and_its_repetition_has_a_new_date() {
    for host in hosts("") {
        host.admin("repo fork game source").ok();
        for command in ["repo create unrelated", "repo import copy repos/source.git"] {
            interrupt_delete(&host);
            host.admin(command).run().says("called off an interrupted delete of game");
            is_whole(&host, "game", 1);
            host.upload().put(b"art").is(200);
        }
        host.sh("rm -r repos/copy.git").ok();
        assert!(files(host.root.join(".git-lfs-host/deleted")).is_empty());
        host.prefix.iter().for_each(|prefix| assert!(host.keys_below(&format!("{prefix}/.git-lfs-host")).is_empty()));

        interrupt_delete(&host);
        host.sh(r#"sed -i 's/"deleted_at":"20../"deleted_at":"2001/' repos/.git-lfs-host/deleted/*.json"#).ok();
        host.admin("repo delete game").ok();
        host.admin("gc --all").ok().lacks("for good");
        host.admin("repo restore game").ok();
        is_whole(&host, "game", 1);
    }
}

#[test]
fn a_fork_has_every_ref_and_nothing_that_was_force_pushed_away() {
    for host in hosts("") {
        host.upload().put(b"secret").is(200);
        host.point_to("leak", &[b"secret"]);
        let commit = host.git("rev-parse leak").ok().out;
        host.sh("cd repos/game.git; git gc -q; git branch -qD leak; git config transfer.hideRefs refs/heads/side").ok();
        host.admin("repo fork game public").ok();
        is_whole(&host, "public", 0);
        host.open("public", "download").get(b"secret").is(404);
        host.sh(&format!("git init -q reader; git -C reader fetch ../repos/public.git {commit}"))
            .fails()
            .says("not our ref");
        assert_eq!(host.sh("git -C repos/public.git show-ref").ok().out, host.git("show-ref").ok().out);
        host.sh("git ls-remote repos/public.git").ok().says("main").lacks("side");
    }
}
