//! Kills, full disks, and other work at the same time.

use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

/// The command under strace, which does something to the `nth` of some calls in its main thread.
fn injected(command: &Command, calls: &str, fault: &str, nth: usize) -> Command {
    let [trace, inject] = [format!("trace={calls}"), format!("inject={calls}:{fault}:when={nth}")];
    wrapped(&["strace", "-o", "/dev/null", "-e", &trace, "-e", &inject], command)
}

const RENAMES: &str = "?rename,renameat,renameat2";

/// Runs `attempt` with a fault at each `step`th call of each kind, until the command no longer gets that far.
fn at_each_point(faults: &[(&str, &str, usize)], mut attempt: impl FnMut(&dyn Fn(&Command) -> bool) -> bool) {
    for &(calls, fault, step) in faults {
        let is_hit = |nth: usize| attempt(&|command| injected(command, calls, fault, nth).run().code != Some(0));
        let hits = (1..).step_by(step).map(is_hit).take_while(|&is_hit| is_hit).count();
        assert!(hits > 0, "{calls}");
    }
}

#[test]
fn after_a_kill_or_a_full_disk_at_any_point_every_snapshot_is_whole_and_the_next_run_succeeds() {
    let host = in_use(Host::with(""));
    host.add_file("game", "dropped", "a.bin", b"dropped");
    let first = host.back_up();
    host.git("branch -D dropped").ok();
    fs::remove_file(host.object_file(b"dropped")).unwrap();
    host.add_file("game", "main", "new.bin", b"new");
    host.sh("cp -a ../backup ../before").ok();
    let faults = [
        (RENAMES, "signal=KILL", 1),
        ("?unlink,?rmdir", "signal=KILL", 1),
        ("syncfs", "error=ENOSPC", 1),
        ("write", "error=ENOSPC", 4),
        ("?mkdir,mkdirat", "error=ENOSPC", 5),
    ];
    at_each_point(&faults, |run_with_fault| {
        host.sh("rm -r ../backup; cp -a ../before ../backup").ok();
        let has_failed = run_with_fault(&host.with_backup("backup DIR --keep 0s"));
        host.with_backup("backup DIR --verify").ok();
        let ids = host.snapshot_ids();
        assert!(ids[0] == first || host.backed_up(b"new").exists());
        host.with_backup("backup DIR --keep 0s").ok();
        host.with_backup("backup DIR --verify").ok();
        assert!(!host.backup_dir().join("tmp").exists());
        has_failed || ids.len() > 1
    });
}

#[test]
fn a_first_backup_that_is_killed_can_be_run_again() {
    let host = in_use(Host::with(""));
    at_each_point(&[(RENAMES, "signal=KILL", 2)], |run_with_fault| {
        host.sh("rm -rf ../backup repos/.git-lfs-host").ok();
        let was_killed = run_with_fault(&host.with_backup("backup DIR"));
        host.back_up();
        host.with_backup("backup DIR --verify").ok();
        was_killed
    });
}

#[test]
fn nothing_gets_its_name_in_the_backup_before_it_is_durable() {
    let host = in_use(Host::with(""));
    let trace = host.scratch("trace");
    let calls = format!("trace=syncfs,fsync,{RENAMES}");
    wrapped(&["strace", "-y", "-e", &calls, "-o", trace.to_str().unwrap()], &host.with_backup("backup DIR")).ok();
    let trace = read(trace);
    let step = |line: &str| {
        let marks = [
            ("syncfs", "sync"),
            ("backup/objects/", "object"),
            ("backup/snapshots/", "snapshot"),
            ("backup/snapshots>", "its name"),
        ];
        marks.iter().find(|(mark, _)| line.contains(mark)).map(|(_, step)| *step)
    };
    let steps: Vec<&str> = trace.lines().filter_map(step).collect();
    assert_eq!(steps, ["sync", "object", "object", "sync", "snapshot", "its name"]);
}

#[test]
fn a_restore_that_is_interrupted_shows_no_half_repository_and_can_be_run_again() {
    let host = in_use(Host::with("[repo \"**\"]\nwrite = @all"));
    host.admin("repo fork game art/copy").ok();
    host.back_up();
    let state = host.state();
    for (new, step) in both_stores("").zip([2, 7]) {
        at_each_point(&[(RENAMES, "signal=KILL", step), ("syncfs", "error=ENOSPC", 3)], |run_with_fault| {
            let new = if new.prefix.is_some() { Host::on_s3("") } else { Host::with("") }.emptied();
            let has_failed = run_with_fault(&new.with_backup_of(&host, "restore DIR"));
            if has_failed {
                for name in new.names() {
                    assert_eq!(new.state_of(&name), state[&name]);
                    new.with_backup_of(&host, "backup DIR").fails().says("a restore of the host is not finished");
                }
                new.with_backup_of(&host, "restore DIR").ok();
            }
            assert_eq!(new.state(), state);
            has_failed
        });
    }
}

#[test]
fn a_repeated_restore_does_not_take_another_repository_for_its_own() {
    let host = in_use(Host::with(""));
    host.back_up();
    let restore = || host.with_backup("restore DIR game --as copy");
    injected(&restore(), "syncfs", "error=ENOSPC", 1).fails().says("is not finished");
    host.admin("repo create copy").ok();
    restore().fails().says("copy exists already");
    host.admin("repo delete copy").ok();
    host.add_file("game", "main", "new.bin", b"new");
    host.back_up();
    restore().ok();
    assert_eq!(host.state_of("copy"), host.state_of("game"));
}

#[test]
fn two_runs_at_once_take_turns() {
    let host = in_use(Host::with(""));
    in_parallel(4, |_| host.with_backup("backup DIR").ok());
    assert_eq!(host.snapshot_ids().len(), 4);
    host.with_backup("backup DIR --verify").ok();
}

/// Runs a backup whose first `git pack-objects`, which comes after the refs are read, waits for `meanwhile`.
fn overtaken_backup(host: &Host, meanwhile: impl FnOnce()) -> Ran {
    let git = host.sh("command -v git").ok().out;
    let wait = "case \"$*\" in *pack-objects*) if mkdir ~/paused 2>/dev/null; then until [ -e ~/go ]; do sleep 0.05; done; fi; esac";
    script(host.home.join("slow/git"), &format!("{wait}\nexec {} \"$@\"", git.trim()));
    let mut command = host.with_backup("backup DIR");
    command.env("PATH", format!("{}/slow:{}", host.home.display(), search_path()));
    let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("the backup has read the refs", || host.home.join("paused").exists());
    meanwhile();
    write(host.home.join("go"), "");
    child.wait_with_output().unwrap().into()
}

#[test]
fn a_backup_that_expire_gc_or_a_rename_overtakes_is_whole_all_the_same() {
    let replace = |host: &Host| host.add_file("game", "main", "hero.psd", b"third");
    let rewind = "git -C repos/game.git update-ref refs/heads/main main~; git -C repos/game.git gc -q --prune=now";
    let gc = "git-lfs-host gc game --grace 0s; git-lfs-host gc game --grace 0s";
    for (has_push, script) in [
        (true, format!("git-lfs-host expire game --grace 0s; {gc}")),
        (false, format!("{rewind}; {gc}")),
        (false, "git-lfs-host repo rename game new; git-lfs-host repo create game".to_owned()),
    ] {
        for host in both_stores("[retention \"**\"]\nversions = 1").map(in_use) {
            let ran = overtaken_backup(&host, || {
                has_push.then(|| replace(&host));
                host.sh(&script).ok();
            });
            assert_eq!(ran.code, Some(0), "{script}: {ran:?}");
            let new = Host::with("").emptied();
            new.with_backup_of(&host, "restore DIR").ok();
            assert_eq!(new.state(), host.state(), "{script}");
        }
    }
}

#[test]
fn every_snapshot_made_while_people_push_has_the_objects_of_its_refs() {
    let host = in_use(Host::with("[retention \"game\"]\nversions = 1"));
    let is_done = AtomicBool::new(false);
    in_parallel(2, |role| {
        if role == 0 {
            let outcomes = Vec::from_iter((0..6).map(|_| host.with_backup("backup DIR").run()));
            is_done.store(true, Ordering::Relaxed);
            return assert!(outcomes.iter().all(|ran| ran.code == Some(0)), "{outcomes:?}");
        }
        for number in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
            host.add_file("game", "main", "hero.psd", &bytes(number, 1000));
            if number % 3 == 0 {
                host.sh("git-lfs-host expire game --grace 0s; git -C repos/game.git gc -q").ok();
            }
        }
    });
    for id in host.snapshot_ids() {
        host.with_backup(&format!("restore DIR game --snapshot {id} --as {id}")).ok();
    }
}
