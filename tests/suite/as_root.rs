//! What takes several Unix accounts. These tests need root, to act as user ids that no account has.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::support::*;

const GROUP: u32 = 60_000;
const OWNER: u32 = 60_001;
const MEMBER: u32 = 60_002;

/// A host whose repositories belong to `OWNER`, with the programs where any account can reach them.
fn owned_host(prepare: &str) -> Host {
    let host = Host::with("");
    let copy = format!("mkdir bin; cp {0}/git-lfs-transfer {0}/git-lfs-host bin", bin().display());
    host.sh(&format!("{prepare}\n{copy}; chmod -R a+rX bin .config .config/..; chown -R {OWNER}:{GROUP} repos")).ok();
    host
}

fn transfer_as(host: &Host, uid: u32, operation: &str) -> Command {
    let mut command = host.command("/bin/sh");
    command.args(["-c", &format!("umask 077; exec bin/git-lfs-transfer game {operation}")]).uid(uid).gid(GROUP);
    command
}

#[test]
fn two_accounts_in_one_group_use_all_that_the_other_made() {
    let host = owned_host("rm -r repos/game.git; (umask 077; git init -q --bare --shared repos/game.git)");
    let [mut owner, mut member] = [OWNER, MEMBER].map(|uid| Wire::open(&mut transfer_as(&host, uid, "upload")));
    member.put(b"first").is(200);
    let id = member.lock("a").is(201).id();
    assert_eq!(owner.batch(&[], &[b"first"]).is(200).actions(), ["noop"]);
    owner.put(b"first").is(200);
    Wire::open(&mut transfer_as(&host, MEMBER, "download")).has(b"first");
    owner.lock("a").is(409).says("ownername=uid 60002");
    // The owner of the git directory is its admin; another account is not.
    owner.unlock(&id).is(200);
    member.unlock(&owner.lock("a").is(201).id()).is(403);
}

/// A shell whose git has a scratch file as its system configuration.
fn with_system_config(host: &Host, script: &str) -> Command {
    let mut command = host.sh(script);
    command.env_remove("GIT_CONFIG_NOSYSTEM").env("GIT_CONFIG_SYSTEM", host.home.join("system-config"));
    command
}

#[test]
fn the_recipe_for_several_accounts_lets_a_member_push() {
    let host = owned_host("rm -r repos/game.git");
    let recipe = documented("docs/hosting.md", "safe.directory")
        .replace("/srv/git", host.root.to_str().unwrap())
        .replace("alice:artists", &format!("{OWNER}:{GROUP}"));
    let (create, trust) = recipe.trim_end().rsplit_once('\n').unwrap();
    host.sh(&format!("git init -q work; git -C work -c user.name=a -c user.email=a@b commit --allow-empty -m a; chown -R {MEMBER} work")).ok();
    let push =
        || with_system_config(&host, "git -C work push ../repos/game.git HEAD:main").uid(MEMBER).gid(GROUP).run();
    let doctor = || with_system_config(&host, "git-lfs-host doctor").run();

    with_system_config(&host, create).ok();
    push().says("dubious ownership");
    doctor().says("note  repository game: it is shared").says(&format!("fix: {trust}\n"));
    with_system_config(&host, trust).ok();
    assert_eq!(push().code, Some(0));
    doctor().lacks("safe.directory");
}

#[test]
fn doctor_finds_a_repository_that_git_refuses_to_the_serving_account() {
    let host = owned_host("chmod -R a+rwX repos/game.git");
    let doctor = || with_system_config(&host, "git-lfs-host doctor").run();
    let serve =
        || with_system_config(&host, "git receive-pack --advertise-refs repos/game.git").uid(OWNER).gid(GROUP).run();
    doctor().lacks("safe.directory");

    host.sh(&format!("chown -R {MEMBER} repos/game.git")).ok();
    serve().says("dubious ownership");
    let found = doctor();
    found.says("fault repository game: it belongs to uid 60002, so git refuses it to uid 60001");
    let fix = found.out.lines().find(|line| line.contains("safe.directory")).unwrap();
    with_system_config(&host, &fix.replace("fix:", "")).ok();
    assert_eq!(serve().code, Some(0));
    doctor().lacks("safe.directory");
}

#[test]
fn doctor_finds_an_unreadable_list_of_removed_users_also_through_a_link() {
    let host = owned_host("true");
    let (file, link) = (host.config_file(), host.scratch("link"));
    std::os::unix::fs::symlink(&file, &link).unwrap();
    write(file.with_added_extension("removed"), "bob\tremoved\n");
    chmod(file.with_added_extension("removed"), 0o600);
    for named in [file, link] {
        host.admin("doctor --config").arg(named).fails().says("cannot read the list of removed users");
    }
}

#[test]
fn a_read_only_repository_serves_downloads_and_refuses_uploads_at_batch() {
    let host = owned_host("chmod -R a+rX repos");
    host.upload().put(b"x").is(200);
    host.sh("chmod -R a+rX,go-w repos").ok();
    let before = tree(&host.repo);
    Wire::open(&mut transfer_as(&host, MEMBER, "download")).has(b"x");
    let mut wire = Wire::open(&mut transfer_as(&host, MEMBER, "upload"));
    for reply in [wire.batch(&[], &[b"y"]), wire.put(b"y"), wire.lock("y")] {
        reply.is(403).says("read-only").lacks(host.home.to_str().unwrap());
    }
    assert_eq!(tree(&host.repo), before);
}

#[test]
fn what_root_makes_belongs_to_the_repositorys_owner() {
    let host = owned_host("");
    let mut wire = Wire::open(&mut host.sh("umask 077; exec git-lfs-transfer game upload"));
    wire.put(b"x").is(200);
    wire.lock("x").is(201);
    host.sh("umask 077; git-lfs-host repo create art/new").ok();
    for path in tree(&host.root) {
        assert_eq!(path.metadata().unwrap().uid(), OWNER, "{}", path.display());
    }
    Wire::open(&mut transfer_as(&host, OWNER, "upload")).lock("y").is(201);
}

#[test]
fn upkeep_by_root_leaves_all_to_the_repositorys_owner() {
    let host = owned_host("git -C repos/game.git hash-object -w HEAD");
    for object in [&b"junk"[..], b"damaged"] {
        host.upload().put(object).is(200);
    }
    write(host.object_file(b"damaged"), "dAmaged");
    host.sh("umask 077; git-lfs-host hook install game; ! git-lfs-host fsck --repair game; git-lfs-host gc --force --grace 0s game").ok();
    assert_eq!(
        [files(host.repo.join("lfs/host/trash")).len(), files(host.repo.join("lfs/host/damaged")).len()],
        [1, 1]
    );
    assert!(tree(&host.root).iter().all(|path| path.metadata().unwrap().uid() == OWNER));

    host.admin("doctor").run().lacks("cannot use");
    host.sh("chown 0 repos/game.git/lfs/host/locks").ok();
    host.admin("doctor").fails().says("uid 60001 cannot use").says("lfs/host/locks").says("chown -R 60001");
}

#[test]
fn a_claim_on_another_accounts_file_keeps_it_from_gc() {
    let host = owned_host("git -C repos/game.git config core.sharedRepository group; chmod -R g+rwX repos");
    host.upload().put(b"theirs").is(200);
    chmod(host.object_file(b"theirs"), 0o444);
    host.age_objects();
    assert_eq!(
        Wire::open(&mut transfer_as(&host, MEMBER, "upload")).batch(&[], &[b"theirs"]).is(200).actions(),
        ["noop"]
    );
    assert_eq!(host.report("gc --force")["trashed"]["objects"], 0);
    assert_eq!(host.report("gc --force --grace 0s")["trashed"]["objects"], 1);
    assert!(files(host.repo.join("lfs/host/claims")).is_empty());
}

#[test]
fn a_disk_that_is_really_full_or_read_only_gives_507_or_403_and_keeps_what_it_has() {
    let host = Host::with("[storage]\nminFree = 0");
    // The mount exists only for this one program.
    let script = "mkdir repos/game.git/lfs; mount -t tmpfs -o size=4m none repos/game.git/lfs; exec git-lfs-transfer game upload";
    let mut wire = Wire::open(&mut wrapped(&["unshare", "--mount"], &host.sh(script)));
    let inside =
        |line: &str| wrapped(&["nsenter", "--mount", "--wd", "--target", &wire.child.id().to_string()], &host.sh(line));
    let [mut fill, mut freeze, mut download, mut upload, mut count] = [
        "! cat /dev/zero > repos/game.git/lfs/ballast",
        "rm repos/game.git/lfs/ballast; mount -o remount,ro repos/game.git/lfs",
        "exec git-lfs-transfer game download",
        "exec git-lfs-transfer game upload",
        "find repos/game.git/lfs/objects repos/game.git/lfs/host/uploads -type f | wc -l",
    ]
    .map(inside);
    wire.put(b"old").is(200);
    wire.lock("old").is(201);
    let object = bytes(1, 3 << 20);
    wire.send(&[put_head(&oid(&object), object.len()), packets(&object[..2 << 20])].concat());
    fill.ok();
    wire.exchange(&[&packets(&object[2 << 20..]), FLUSH].concat()).unwrap().is(507).says("full");
    fill.ok();
    wire.batch(&[], &[b"new"]).is(507);
    wire.lock("new").is(507);

    freeze.ok();
    Wire::open(&mut upload).batch(&[], &[b"new"]).is(403).says("read-only");
    Wire::open(&mut download).has(b"old");
    assert_eq!((wire.paths(10), count.ok().out), (vec!["old".to_owned()], "1\n".to_owned()));
}

#[test]
fn whoever_may_write_in_a_directory_can_create_there_and_a_move_that_cannot_work_is_not_begun() {
    let host = owned_host("mkdir repos/shared; chmod 2775 repos/shared");
    let admin_as = |uid: u32, words: &str| {
        let mut command = host.command("/bin/sh");
        command.args(["-c", &format!("exec bin/git-lfs-host {words}")]).uid(uid).gid(GROUP);
        command
    };
    admin_as(MEMBER, "repo create shared/first").ok();
    admin_as(OWNER, "repo create owners").ok();
    admin_as(MEMBER, "repo create shared/second").ok();
    admin_as(OWNER, "repo rename shared/first moved").fails().says("cannot write in");
    admin_as(OWNER, "repo rename owners renamed").ok().lacks("interrupted");
}

#[test]
fn gc_frees_trash_garbage_and_deleted_repositories_on_a_disk_without_one_free_byte() {
    let host = Host::with("[retention \"game\"]\nversions = 1");
    let mut wire = host.upload();
    let [old, trash, garbage] = [1, 2, 3].map(|seed| bytes(seed, 100_000));
    [&old[..], b"new", &trash].iter().for_each(|object| drop(wire.put(object).is(200)));
    let version = |object: &[u8]| vec![("a.bin".to_owned(), pointer(object))];
    host.import(&host.repo, &history("main", [version(&old), version(b"new")]));
    for command in ["hook install game", "gc game --grace 0s", "repo fork game doomed", "repo delete doomed"] {
        host.admin(command).ok();
    }
    wire.put(&garbage).is(200);
    // The mount exists only for this script. The temporary directory is on it too.
    let script = r#"mv repos before; mkdir repos; mount -t tmpfs -o size=4m none repos; cp -a before/. repos; export TMPDIR=$PWD/repos
        full() { cat /dev/zero >>repos/ballast 2>/dev/null || true; echo "== $*"; git-lfs-host "$@" 2>&1 || echo failed; }
        full expire game --grace 0s; full repo delete game
        full gc game --grace 0s; full gc game --grace 0s; full gc --all --grace 0s
        git-lfs-host expire game --grace 0s; git-lfs-host fsck game"#;
    let ran = wrapped(&["unshare", "--mount"], &host.sh(script)).ok();
    let steps: Vec<&str> = ran.out.split("== ").skip(1).collect();
    steps[0].says("disk is full").says("failed");
    steps[1].says("failed");
    steps[2].says("1 object (97.66 KiB) moved").says("1 object (97.66 KiB) deleted").lacks("failed");
    steps[3].says("1 object (97.66 KiB) deleted").lacks("failed");
    steps[4].says("removed for good").says("1 old version expired").lacks("failed");
}

#[test]
fn gc_frees_garbage_on_a_disk_that_has_no_room_even_for_the_directory_of_the_trash() {
    let host = crate::upkeep::with_junk();
    let script = r#"mv repos before; mkdir repos; mount -t tmpfs -o nr_inodes=200 none repos; cp -a before/. repos
        n=0; while touch repos/$n 2>/dev/null; do n=$((n + 1)); done; ! mkdir repos/more
        git-lfs-host gc game --grace 0s; git-lfs-host gc game --grace 0s; rm repos/[0-9]*; git-lfs-host fsck game
        exec git-lfs-transfer game upload"#;
    let script = script.replace("git-lfs-host", ">&2 git-lfs-host");
    let mut wire = Wire::open(&mut wrapped(&["unshare", "--mount"], &host.sh(&script)));
    wire.put(b"new").is(200);
    wire.end().says("1 object (4 B) moved").says("1 object (4 B) deleted").says("0 faults");
}

/// The module `extrausers` stands in for LDAP or SSSD. A static program can load none of them.
#[test]
fn an_account_that_is_not_in_etc_passwd_owns_its_locks_by_name() {
    let host = owned_host("rm -r repos/game.git; git init -q --bare --shared repos/game.git");
    let (ids, latin_1_comment) = (format!("directory-user:x:{MEMBER}:{GROUP}:"), b"Atelier d'\xe9t\xe9");
    write(host.home.join("accounts/passwd"), [ids.as_bytes(), latin_1_comment, b":/:/bin/sh\n"].concat());
    write(host.home.join("nsswitch.conf"), "passwd: files extrausers\ngroup: files\n");
    // The mounts exist only for the command.
    let with_directory = |command: &str| {
        let script = format!(
            "chmod -R a+rX accounts nsswitch.conf; mount --bind accounts /var/lib/extrausers
            mount --bind nsswitch.conf /etc/nsswitch.conf; exec {command}"
        );
        wrapped(&["unshare", "--mount"], &host.sh(&script))
    };
    let transfer = format!("setpriv --reuid {MEMBER} --regid {GROUP} --clear-groups bin/git-lfs-transfer game upload");
    Wire::open(&mut with_directory(&transfer)).lock("a").is(201).says("ownername=directory-user");
    with_directory("bin/git-lfs-host doctor --account directory-user").run().says("the account directory-user");
}

#[test]
fn programs_in_a_usr_local_that_a_group_may_write_need_not_move() {
    let host = Host::new();
    let script = format!(
        "mkdir -m 775 local; chgrp {GROUP} local; cp {0}/git-lfs-host {0}/git-lfs-shell local
        mount --bind local /usr/local/bin; /usr/local/bin/git-lfs-host --config config init --root repos >block
        sed -i 's/User git$/User root/' block; /usr/local/bin/git-lfs-host --config config doctor --sshd-config block",
        bin().display()
    );
    let ran = wrapped(&["unshare", "--mount"], &host.sh(&script)).run();
    ran.err.says("to use the block, chmod g-w /usr/local/bin");
    ran.out.says("sshd refuses the AuthorizedKeysCommand").says("chmod g-w /usr/local/bin");
}

#[test]
fn a_purge_on_a_full_disk_destroys_the_object_and_no_repair_brings_it_back() {
    let host = Host::with("[storage]\nminFree = 0");
    host.add_file("game", "main", "key.bin", crate::purge::SECRET);
    host.back_up();
    // The second name keeps the deletion from making room, as a fork's does.
    let script = format!(
        "cp -a repos saved; mount -t tmpfs -o size=4m none repos; cp -a saved/. repos; ln {file} repos/shared
        cat /dev/zero >repos/ballast || true
        git-lfs-host purge game --path key.bin --force || test ! -e {file}
        rm repos/ballast; git-lfs-host backup {backup}; git-lfs-host fsck game --repair --from {backup}; test ! -e {file}",
        file = host.object_file(crate::purge::SECRET).display(),
        backup = host.backup_dir().display()
    );
    wrapped(&["unshare", "--mount"], &host.sh(&script)).ok().says("objects are destroyed").says("1 object purged");
}
