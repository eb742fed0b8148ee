//! `maintain`, and what `doctor`, `status` and the metrics say of it.

use super::*;

const EVERYTHING: &str = "audit = ~/audit.jsonl\n[quota \"game\"]\nsize = 1m\n[retention \"game\"]\nversions = 1\n\
    [maintenance]\nbackup = ~/../backup\nkeep = 0s\nexpire = true\nverify = 1d\nmetricsFile = ~/metrics.prom";

impl Host {
    fn metric(&self, name: &str) -> i64 {
        let text = read(self.home.join("metrics.prom"));
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("git_lfs_host_{name} ")));
        value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
    }

    fn doctor_on_maintenance(&self) -> String {
        self.admin("doctor").run().out.lines().filter(|line| line.contains(" maintenance: ")).collect()
    }
}

/// With an old version to expire, and an unused object for gc.
fn with_waste(config: &str) -> Host {
    let host = in_use(Host::with(config));
    host.upload().put(b"junk").is(200);
    host.age_objects();
    host
}

#[test]
fn a_good_night_prints_nothing_and_leaves_its_traces() {
    let host = with_waste(EVERYTHING);
    host.doctor_on_maintenance().says("last good backup: never").says("has never run");
    host.admin("status game").ok().says("last good backup: never; last complete check: never");
    for _ in 0..2 {
        assert_eq!(host.admin("maintain").ok().text(), "");
        assert_eq!(host.snapshot_ids().len(), 1);
    }
    assert_eq!(host.objects(), [host.object_file(b"second")]);
    assert!(!host.backed_up(b"junk").exists());

    let status = host.report("status");
    assert_eq!(status["last_backup"].as_str().unwrap()[..19], host.snapshots()[0]["time"].as_str().unwrap()[..19]);
    let times = format!(
        "last good backup: {}Z; last complete check: {}",
        &status["last_backup"].as_str().unwrap()[..19],
        status["last_check"].as_str().unwrap()
    );
    assert_eq!(host.doctor_on_maintenance(), format!("ok    maintenance: {times}"));
    host.admin("status game").ok().says(&times);
    host.admin("log").ok().says("backup").says("expire").says("maintain");

    for (name, value) in [("bytes", 6), ("objects", 1), ("trash_bytes", 9), ("locks", 1), ("quota_bytes", 1 << 20)] {
        assert_eq!(host.metric(&format!("repository_{name}{{repository=\"game\"}}")), value);
    }
    assert!(host.metric("free_bytes") > 0 && host.metric("last_run_success") == 1);
    assert!(host.metric("last_run_timestamp_seconds") >= host.metric("last_backup_timestamp_seconds"));
    for line in read(host.home.join("metrics.prom")).lines().filter_map(|line| line.strip_prefix("# TYPE ")) {
        read(project("docs/maintenance.md"))
            .says(&format!("`{}`", &line["git_lfs_host_".len()..line.len() - " gauge".len()]));
    }

    host.sh("git-lfs-host repo rename game new; git-lfs-host repo create game").ok();
    host.admin("status new").ok().says(&times);
    assert!(host.report("status")["last_backup"].is_null());
}

#[test]
fn without_a_configuration_only_gc_runs() {
    let host = with_waste("audit = ~/audit.jsonl\n[retention \"game\"]\nversions = 1");
    // gc refuses a store without pointers, but has nothing to remove from this one.
    host.admin("repo create store").ok();
    host.wire_to("store").put(b"recent").is(200);
    assert_eq!(host.admin("maintain").ok().text(), "");
    assert_eq!(host.objects().len(), 2);
    assert!(host.audit().iter().all(|line| line["result"] == "ok"));
    host.sh("find repos/store.git/lfs/objects -type f -exec touch -d '30 days ago' {} +").ok();
    host.admin("maintain").fails().says("gc: store: there are objects but no pointers");
    host.download_from("store").has(b"recent");
}

#[test]
fn nothing_is_repaired_into_the_mount_point_of_a_store() {
    let host = in_use(Host::with(EVERYTHING));
    host.admin("maintain").ok();
    host.sh("mv repos/game.git/lfs disk; mkdir repos/game.git/lfs").ok();
    for _ in 0..2 {
        host.admin("maintain").fails().says("lfs is empty; is its disk mounted?");
        assert!(tree(host.repo.join("lfs")).is_empty());
    }
}

#[test]
fn rot_in_gits_packs_is_found_and_rot_that_only_an_old_snapshot_has_is_said_once() {
    let host = in_use(Host::with("[maintenance]\nbackup = ~/../backup\nverify = 1d"));
    host.upload().put(b"junk").is(200);
    host.commit_text("game", "main", "large.txt", &hex(&bytes(1, 20_000)));
    host.git("gc -q").ok();
    host.admin("maintain").ok();
    fs::remove_file(host.object_file(b"junk")).unwrap();
    flip_bit(&host.backed_up(b"junk"));
    host.admin("maintain").fails().says(&oid(b"junk"));
    assert_eq!(host.admin("maintain").ok().text(), "");

    let pack = files(host.repo.join("objects/pack")).into_iter().find(|file| file.extension().unwrap() == "pack");
    flip_bit(&pack.unwrap());
    host.admin("maintain").fails().says("check: game: git's pack").says("Replacing a damaged repository");
    host.sh("mv repos/game.git damaged; git-lfs-host restore ../backup game").ok();
    assert_eq!(host.admin("maintain").ok().text(), "");
}

#[test]
fn if_the_backup_fails_nothing_is_deleted_and_everyone_is_told() {
    for accident in ["rm -r ../backup", "git -C repos/game.git config core.repositoryFormatVersion 9"] {
        let host = with_waste(EVERYTHING);
        host.sh("git-lfs-host repo fork game old; git-lfs-host backup ~/../backup; git-lfs-host backup ~/../backup")
            .ok();
        host.sh(accident).ok();
        host.admin("maintain").fails().says("backup: ").says("nothing was deleted");
        assert_eq!((host.objects().len(), host.metric("last_run_success")), (3, 0));
        assert!(!host.backup_dir().exists() || host.snapshot_ids().len() == 3);
        host.doctor_on_maintenance().says("fault maintenance: the last run").says("failed: backup: ");
        assert_eq!(host.audit().last().unwrap()["result"], "failed");
    }
    let host = with_waste(EVERYTHING).emptied();
    host.admin("maintain").fails().says("is its disk mounted?");
    assert_eq!((host.metric("last_run_success"), tree(&host.root).len()), (0, 0));
}

#[test]
fn a_repository_that_fails_does_not_keep_the_next_from_its_turn() {
    let host = with_waste("[maintenance]\nverify = 1d\nmetricsFile = ~/metrics.prom");
    host.admin("repo create broken").ok();
    write(host.git_dir("broken").join("lfs/host/format"), "9");
    host.admin("maintain").fails().says("check: broken: this store has format 9").says("gc: broken: ");
    assert_eq!(host.metric("repository_objects{repository=\"game\"}"), 2);
    assert_eq!(host.metric("last_check_timestamp_seconds"), 0);
}

#[test]
fn each_night_hashes_a_share_and_repairs_it_on_both_sides() {
    let host = Host::with("[maintenance]\nbackup = ~/../backup\nverify = 4d\nmetricsFile = ~/metrics.prom");
    let objects: Vec<Vec<u8>> = (0..40).map(|seed| bytes(seed, 100)).collect();
    let mut wire = host.upload();
    objects.iter().for_each(|object| drop(wire.put(object).is(200)));
    host.point_to("main", &Vec::from_iter(objects.iter().map(Vec::as_slice)));
    host.back_up();
    objects.iter().for_each(|object| flip_bit(&host.object_file(object)));
    for night in 1..=4 {
        let ran = host.admin("maintain").ok();
        let due = objects.iter().filter(|object| u8::from_str_radix(&oid(object)[..1], 16).unwrap() / 4 == night - 1);
        assert_eq!(
            due.inspect(|object| _ = ran.says(&format!("repaired {} from the backup, for ", oid(object)))).count(),
            ran.err.lines().count()
        );
        assert_eq!(host.metric("last_run_repaired_objects") as usize, ran.err.lines().count());
        assert_eq!(host.report("status")["last_check"].is_null(), night < 4);
    }
    host.admin("fsck game").ok();
    host.doctor_on_maintenance().says("note  maintenance: the last run").says("repaired");

    host.configure_more("verify = 1d");
    flip_bit(&host.backed_up(&objects[0]));
    host.admin("maintain").fails().says("check: backup: ").says("is corrupt");
    host.admin("maintain").ok();
    host.with_backup("backup DIR --verify").ok();
}

#[test]
fn rot_in_the_last_snapshot_of_a_deleted_repository_is_found() {
    let host = in_use(Host::with("[maintenance]\nbackup = ~/../backup\nverify = 1d"));
    host.admin("repo create other").ok();
    let snapshot = host.backup_dir().join("snapshots").join(host.back_up());
    host.admin("repo delete game").ok();
    flip_bit(&snapshot.join("repositories/game.git/packed-refs"));
    host.admin("maintain").fails().says("packed-refs is corrupt").says("remove that snapshot");
    fs::remove_dir_all(snapshot).unwrap();
    host.admin("maintain").ok();
}

#[test]
fn a_lost_object_is_repaired_the_same_night_in_either_store() {
    for host in both_stores("[maintenance]\nbackup = ~/../backup\nverify = 1000d").map(in_use) {
        host.admin("maintain").ok();
        host.plant(&object_path(b"second"), b"");
        host.admin("maintain").fails().says("for hero.psd").says("repaired").says("nothing was deleted");
        host.download().has(b"second");
        assert_eq!(host.admin("maintain").ok().text(), "");
    }
}

#[test]
fn doctor_tells_of_a_run_that_was_killed_or_is_overdue() {
    let host = in_use(Host::with("[maintenance]\nbackup = ~/../backup"));
    let strace = ["strace", "-o", "/dev/null", "-e", "inject=syncfs:signal=KILL"];
    wrapped(&strace, &host.admin("maintain")).fails().lacks("fault");
    host.doctor_on_maintenance().says("did not end");
    host.admin("maintain").ok();
    host.doctor_on_maintenance().lacks("fault");
    host.sh("sed -i 's/\"finished\": \"20../\"finished\": \"2020/' repos/.git-lfs-host/maintenance/record.json").ok();
    host.doctor_on_maintenance().says("fault maintenance: it has not run since 2020");
    host.admin("fsck --all").ok();
    assert!(!host.report("status")["last_check"].is_null());
}

#[test]
fn systemd_accepts_the_units_and_log_reads_what_logrotate_has_rotated() {
    let host = Host::with("audit = ~/log/audit.jsonl");
    let units = ["service", "timer"].map(|kind| host.home.join(format!("git-lfs-host-maintain.{kind}")));
    for unit in &units {
        let text = read(project("contrib/systemd").join(unit.file_name().unwrap()));
        write(unit, text.replace("ExecStart=", &format!("ExecStart={}/", bin().display())));
    }
    assert_eq!(host.command("systemd-analyze").args(["verify", "--man=no"]).args(units).ok().text(), "");

    let rules = read(project("contrib/logrotate/git-lfs-host"));
    let group = host.command("id").arg("-gn").ok().out;
    let rules = rules.replace("su git git", &format!("su {} {}", account(), group.trim()));
    write(host.home.join("rules"), rules.replace("/var/log/git-lfs-host", host.home.join("log").to_str().unwrap()));
    chmod(host.home.join("rules"), 0o644);
    fs::create_dir(host.home.join("log")).unwrap();
    for name in ["a", "b", "c"] {
        host.sh(&format!("logrotate --force --state state rules; git-lfs-host repo create {name}")).ok();
    }
    assert_eq!(files(host.home.join("log")).len(), 3);
    let lines = host.admin("log --json").ok().json();
    assert_eq!(Vec::from_iter(lines.as_array().unwrap().iter().map(|line| &line["repository"])), ["a", "b", "c"]);
}
