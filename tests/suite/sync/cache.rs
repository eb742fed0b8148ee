//! The cache that clones share.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::json;

use super::*;

const SIZE: usize = 1 << 20;
const FILES: usize = 4;

fn content(index: usize) -> Vec<u8> {
    bytes(index as u64, SIZE)
}

/// A server with some files, and bob, whose cache is empty.
fn pushed(host: Host) -> (Scene, Person) {
    let scene = Scene::on(host, "");
    (0..FILES).for_each(|index| scene.alice.commit(&format!("{index}.bin"), &content(index)));
    scene.alice.sync_push();
    let bob = scene.person("bob");
    bob.git("config --global lfs-sync.cache ~/cache").ok();
    (scene, bob)
}

impl Person {
    fn in_directory(&self, name: &str) -> Self {
        let mut person = self.clone();
        person.work = self.home.join(name);
        fs::create_dir_all(&person.work).unwrap();
        person
    }

    /// Makes a clone with all files, and returns what it printed.
    #[track_caller]
    fn clone_in(&self, name: &str) -> Ran {
        let person = self.in_directory(name);
        let ran = person.sync(&format!("clone {URL} .")).ok();
        person.has_all_files();
        ran
    }

    #[track_caller]
    fn has_all_files(&self) {
        (0..FILES).for_each(|index| self.has(&format!("{index}.bin"), &content(index)));
        self.is_clean();
    }

    fn cached(&self, content: &[u8]) -> PathBuf {
        self.home.join("cache/lfs-sync-1/objects").join(&oid(content)[..2]).join(oid(content))
    }

    fn cached_files(&self) -> Vec<usize> {
        (0..FILES).filter(|&index| self.cached(&content(index)).exists()).collect()
    }
}

#[test]
fn with_s3_too_later_clones_download_almost_nothing_and_share_one_copy_that_none_can_take_from_another() {
    for (client, host) in CLIENTS.into_iter().zip([Host::new(), Host::on_s3("")]) {
        let (scene, bob) = pushed(host);
        let bob = client(bob);
        bob.clone_in("first").says("; 0 B came from the cache").lacks("warning");
        fs::remove_dir_all(bob.home.join("first")).unwrap();
        for name in ["second", "third"] {
            let traffic = scene.relay.during(|| {
                let ran = bob.clone_in(name);
                assert!(ran.err.trim_end().ends_with("; 4.00 MiB came from the cache"), "{ran:?}");
            });
            assert!(traffic.bytes < FILES * SIZE / 50, "{} bytes", traffic.bytes);
        }
        assert_eq!(bob.cached(&content(0)).metadata().unwrap().nlink(), 3);
        assert_eq!(bob.home.join("cache").metadata().unwrap().mode() & 0o777, 0o700);

        let shown =
            json!({"directory": bob.home.join("cache"), "objects": 4, "bytes": 4 * SIZE, "limit": 20_u64 << 30});
        assert_eq!(bob.sync("cache --json").ok().json(), shown);
        let third = bob.in_directory("third");
        third.git("rm -q 0.bin").ok();
        third.git("commit -qm gone").ok();
        third.sync("prune --force --verify-remote").ok();
        assert_eq!((third.oids().len(), bob.cached_files().len()), (0, FILES));
        write(bob.home.join("cache/notes.txt"), "not ours");
        bob.sync("cache --clear").ok().says("has 0 objects, with 0 B of at most 20.00 GiB");
        assert!(bob.cached_files().is_empty() && bob.home.join("cache/notes.txt").exists());
        bob.in_directory("second").has_all_files();
    }
}

#[test]
fn what_is_pushed_is_cached_and_a_fresh_clone_of_a_newer_commit_gets_deltas_even_without_history() {
    let (scene, bob) = pushed(Host::new());
    let mut large = bytes(9, 6 * SIZE);
    bob.clone_in("work");
    bob.commit("large.bin", &large);
    bob.push().ok();
    assert!(scene.relay.during(|| bob.clone_in("pushed")).bytes < SIZE / 10);
    scene.alice.sync("pull").ok();
    for (seed, options) in (1..).zip(["--progress", "--depth=1", "--filter=blob:none"]) {
        large = edited(seed, &large);
        scene.alice.commit("large.bin", &large);
        scene.alice.sync_push();
        let fresh = bob.in_directory(options);
        let mut clone = fresh.sync(&format!("clone {} . -- {options}", URL.trim_end_matches(".git")));
        assert!(scene.relay.during(|| _ = clone.ok().lacks("; 4.00 MiB came")).bytes < SIZE / 3);
        fresh.has("large.bin", &large);
    }
}

#[test]
fn a_shallow_clone_gets_deltas_for_small_files_too() {
    let (scene, bob) = pushed(Host::new());
    for (name, end, most_bytes) in [("first", "1", 7 * SIZE), ("second", "2", SIZE / 2)] {
        let content = |index| [&bytes(index, 100_000), end.as_bytes()].concat();
        (10..30).for_each(|index| write(scene.alice.work.join(format!("{index}.bin")), content(index)));
        scene.alice.commit("README", b"");
        scene.alice.sync_push();
        let mut clone = bob.in_directory(name).sync(&format!("clone {URL} . -- --depth=1"));
        assert!(scene.relay.during(|| clone.ok()).bytes < most_bytes);
    }
}

#[test]
fn several_batches_with_and_without_cached_objects_are_checked_out_in_silence() {
    let (scene, bob) = pushed(Host::new());
    let name = |index: usize| format!("many/{index}.bin");
    for (round, client) in CLIENTS.into_iter().enumerate() {
        // With the four others, that is a whole number of batches at first. Some paths have the same content.
        let count = [296, 450][round];
        (0..count).for_each(|index| write(scene.alice.work.join(name(index)), (index % 400).to_string()));
        scene.alice.commit("README", b"");
        scene.alice.sync_push();
        for state in ["cold", "warm"] {
            let clone = client(bob.in_directory(&format!("{state}{round}")));
            assert_eq!(clone.sync(&format!("clone {URL} . -- -q")).ok().text(), "");
            (0..count).for_each(|index| clone.has(&name(index), (index % 400).to_string().as_bytes()));
        }
    }
}

#[test]
fn the_server_is_still_asked_so_it_gives_receipts_and_its_refusals_stand() {
    let (scene, bob) = pushed(Host::with("[locks]\nstale = refuse"));
    bob.clone_in("first");
    let carol = Person::new(&scene.host, "carol").via_port(scene.relay.port);
    carol.authorize(&scene.host, r#"command="export LFS_HOST_USER=carol; eval \"$SSH_ORIGINAL_COMMAND\"""#);
    carol.git("config --global lfs-sync.cache").arg(bob.home.join("cache")).ok();
    let lock = || scene.host.upload_as("carol").ask(&["lock", "path=0.bin", "refname=refs/heads/main"]);
    lock().is(400).says("not downloaded");
    carol.clone_in("work").says("4.00 MiB came from the cache");
    lock().is(201);

    fs::remove_file(scene.host.object_file(&content(1))).unwrap();
    let second = bob.in_directory("second");
    second.sync(&format!("clone {URL} .")).fails().says("1.bin");
    assert!(!second.oids().contains(&oid(&content(1))));
}

#[test]
fn it_works_with_another_server() {
    let peer = std::env::var("TEST_SCUTIGER").expect("contrib/test sets TEST_SCUTIGER");
    let scene = Scene::on(Host::new(), &format!("ForceCommand PATH={peer}:$PATH; eval \"$SSH_ORIGINAL_COMMAND\""));
    scene.alice.git("config --global lfs-sync.cache ~/cache").ok();
    (0..FILES).for_each(|index| scene.alice.commit(&format!("{index}.bin"), &content(index)));
    scene.alice.sync_push();
    assert!(scene.relay.during(|| scene.alice.clone_in("second")).bytes < SIZE / 10);
}

#[test]
fn the_least_recently_used_objects_go_first() {
    let (_scene, bob) = pushed(Host::new());
    bob.git("config --global lfs-sync.cacheSize 2m").ok();
    bob.clone_from(URL).env("GIT_LFS_SKIP_SMUDGE", "1").ok();
    for (index, expected) in [(0, &[0][..]), (1, &[0, 1]), (0, &[0, 1]), (2, &[0, 2]), (3, &[2, 3])] {
        let _ = fs::remove_dir_all(bob.work.join(".git/lfs"));
        bob.sync(&format!("fetch --include={index}.bin")).ok().lacks("warning");
        assert_eq!(bob.cached_files(), expected);
    }
    bob.clone_in("too-large");
    assert_eq!(bob.cached_files().len(), 2);
    bob.git("config --global lfs-sync.cacheSize 100k").ok();
    bob.clone_in("lowered");
    assert!(bob.cached_files().is_empty() && files(bob.home.join("cache/lfs-sync-1/latest")).is_empty());
}

#[test]
fn a_command_does_not_list_a_cache_that_has_room() {
    let (scene, bob) = pushed(Host::new());
    bob.clone_in("work");
    scene.alice.commit("new.bin", b"new");
    scene.alice.sync_push();
    let trace = bob.home.join("trace");
    wrapped(&["strace", "-fy", "-e", "trace=getdents64", "-o", trace.to_str().unwrap()], &bob.sync("pull")).ok();
    read(trace).says("lfs-sync-1/sizes").lacks("lfs-sync-1/objects");
    assert!(bob.cached(b"new").exists());
}

#[test]
fn a_corrupt_cache_costs_a_warning_and_is_mended() {
    let (_scene, bob) = pushed(Host::new());
    bob.clone_in("first");
    let damages: [fn(&Path); 5] = [
        |file| write(file.join("directory"), ""),
        |file| write(file, bytes(9, SIZE)),
        |file| write(file, "short"),
        |file| std::os::unix::fs::symlink("/dev/zero", file).unwrap(),
        |file| _ = Command::new("mkfifo").arg(file).ok(),
    ];
    for (index, damage) in damages.into_iter().enumerate() {
        fs::remove_file(bob.cached(&content(0))).unwrap();
        damage(&bob.cached(&content(0)));
        bob.clone_in(&format!("damaged{index}")).says("warning: the cache").says("3.00 MiB came from the cache");
    }
    bob.clone_in("mended").lacks("warning").says("4.00 MiB came from the cache");
}

#[test]
fn a_cache_that_cannot_be_used_costs_one_warning() {
    let (_scene, bob) = pushed(Host::new());
    write(bob.home.join("file"), "");
    std::os::unix::fs::symlink("unmounted/cache", bob.home.join("link")).unwrap();
    let cases = [
        ("~/file", "20g", "is not used: not a directory"),
        ("~/link", "20g", "is not used"),
        ("cache", "20g", "absolute path"),
        ("~/cache", "lots", "lfs-sync.cacheSize: 'lots' is not a size"),
    ];
    for (index, (directory, size, cause)) in cases.into_iter().enumerate() {
        bob.git("config --global lfs-sync.cache").arg(directory).ok();
        bob.git("config --global lfs-sync.cacheSize").arg(size).ok();
        assert_eq!(bob.clone_in(&index.to_string()).says(cause).err.matches("warning").count(), 1);
        bob.sync("cache").fails().says(if cause.starts_with("is not used") { "is not a directory" } else { cause });
    }
    bob.git("config --global lfs-sync.cache").arg("").ok();
    bob.clone_in("off").lacks("cache");
    assert_eq!(bob.sync("cache --json").ok().json()["directory"], json!(null));
    bob.sync("cache --clear").fails().says("no cache is set up");
}

#[test]
fn a_repository_cannot_name_a_cache() {
    let Scene { alice, .. } = &Scene::new();
    alice.commit(".lfsconfig", b"[lfs-sync]\ncache = ~/cache\n");
    alice.commit("a.bin", b"a");
    alice.sync_push();
    assert!(!alice.home.join("cache").exists());
}

/// This needs root, to mount.
#[test]
fn on_another_file_system_it_copies_and_a_full_or_read_only_one_costs_a_warning() {
    let (_scene, bob) = pushed(Host::new());
    let script = format!(
        "mkdir ~/cache; mount -t tmpfs -o size=2500k none ~/cache
        for name in full read-only; do git lfs-sync clone {URL} ~/$name; mount -o remount,ro ~/cache; done
        test -f {}; git lfs-sync cache; ls ~/cache/lfs-sync-1/incoming | wc -l",
        bob.cached(&content(FILES - 1)).display()
    );
    let ran = wrapped(&["unshare", "--mount"], bob.command("sh").args(["-ec", &script])).ok();
    ran.says("has filled its disk").says("cannot be written: Read-only").says("2.00 MiB came from the cache");
    assert!(ran.out.ends_with("has 2 objects, with 2.00 MiB of at most 20.00 GiB\n0\n"), "{ran:?}");
    ["full", "read-only"].iter().for_each(|name| bob.in_directory(name).has_all_files());
}

/// This needs root, to mount.
#[test]
fn on_the_disk_of_the_clones_it_gives_way_to_a_checkout_and_keeps_what_that_needs() {
    let (scene, bob) = pushed(Host::new());
    scene.alice.git("checkout -qb next").ok();
    scene.alice.git("rm -q 1.bin 2.bin 3.bin").ok();
    (0..250).for_each(|index| write(scene.alice.work.join(format!("many/{index}.bin")), bytes(index, 30_000)));
    scene.alice.commit("README", b"");
    scene.alice.sync_push();
    let old = "objects/00/00$(printf %062d $index)";
    let script = format!(
        "mkdir ~/disk; mount -t tmpfs -o size=32m none ~/disk; cd ~/disk; git config --global lfs-sync.cache ~/disk/cache
        git lfs-sync clone {URL} first -- -b main; rm -rf first; cd cache/lfs-sync-1; mkdir -p objects/00
        for index in $(seq 27); do head -c 1M /dev/zero >{old}; done; cd ~/disk
        git lfs-sync clone {URL} second -- -b next; git -C second status --porcelain; ls cache/lfs-sync-1/objects/00/000* | wc -l"
    );
    let ran = wrapped(&["unshare", "--mount"], bob.command("sh").args(["-ec", &script])).ok();
    ran.says("has filled its disk").says("; 1.00 MiB came from the cache");
    assert!((5..16).contains(&ran.out.trim().parse().unwrap()), "{ran:?}");
}

#[test]
fn a_command_that_is_killed_has_left_it_the_objects_that_had_arrived() {
    let (_scene, bob) = pushed(Host::new());
    let stalling = "case \"$*\" in *git-lfs-transfer*) ssh -F ~/ssh_config \"$@\" | \
        { dd bs=4k count=2500k iflag=count_bytes status=none; sleep 100; };; *) ssh -F ~/ssh_config \"$@\";; esac";
    script(bob.home.join("stalling"), stalling);
    let mut clone = bob.sync(&format!("clone {URL}"));
    clone.env("GIT_SSH_COMMAND", "~/stalling").stderr(Stdio::null()).process_group(0);
    let mut child = clone.spawn().unwrap();
    wait_until("they are in the cache", || bob.cached_files().len() == 2);
    assert!(child.try_wait().unwrap().is_none());
    kill_process_group(Pid::from_child(&child), Signal::KILL).unwrap();
    child.wait().unwrap();
    bob.clone_in("second").says("2.00 MiB came from the cache");
}

#[test]
fn what_a_clone_does_to_a_shared_file_is_undone_or_reported() {
    let (_scene, bob) = pushed(Host::new());
    bob.clone_in("first");
    bob.command("chmod").args(["-R", "g+w"]).arg(bob.home.join("first")).ok();
    bob.clone_in("second");
    assert_eq!(bob.cached(&content(0)).metadata().unwrap().nlink(), 3);
    write(bob.home.join("first/.git/lfs").join(object_path(&content(0))), bytes(9, SIZE));
    bob.clone_in("third").says("other clones share that file, so run 'git lfs fsck' in each");
    let second = bob.in_directory("second");
    second.git("lfs fsck").fails().says("0.bin");
    second.sync("fetch").ok().says("1.00 MiB came from the cache");
    second.has_all_files();
}

#[test]
fn jobs_that_share_it_and_are_killed_at_any_moment_never_harm_each_other() {
    let (_scene, bob) = pushed(Host::new());
    in_parallel(4, |job| {
        let mut rng = fastrand::Rng::with_seed(job as u64);
        for round in 0..3 {
            let mut killed = bob.in_directory(&format!("killed-{job}-{round}")).sync(&format!("clone {URL} ."));
            let mut child = killed.stderr(Stdio::null()).process_group(0).spawn().unwrap();
            std::thread::sleep(Duration::from_millis(rng.u64(..2000)));
            let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
            child.wait().unwrap();
            // One job's small limit keeps taking the objects of the others away.
            let (person, size) = (bob.in_directory(&format!("{job}-{round}")), if job == 0 { "2m" } else { "1g" });
            person.git(&format!("-c lfs-sync.cacheSize={size} lfs-sync clone {URL} .")).ok().lacks("warning");
            person.has_all_files();
        }
    });
    bob.sync("cache --clear").ok();
    in_parallel(3, |job| bob.clone_in(&format!("at-once-{job}")));
    assert!(bob.cached(&content(0)).metadata().unwrap().nlink() == 4, "clones that began at once keep one copy");
}

/// This needs root, to act as user ids that no account has.
#[test]
fn accounts_that_share_it_use_and_remove_each_others_objects_but_share_no_file() {
    const GROUP: u32 = 60_000;
    let host = Host::new();
    let alice = Person::new(&host, "alice");
    alice.start(URL);
    (0..FILES).for_each(|index| alice.commit(&format!("{index}.bin"), &content(index)));
    alice.git("push -q --no-verify").arg(&host.repo).arg("main").ok();
    (0..FILES).for_each(|index| _ = host.upload().put(&content(index)).is(200));
    // ssh would refuse an id without an account.
    script(host.home.join("bin/remote"), "for command; do :; done; exec sh -c \"$command\"");
    let recipe =
        documented("docs/sync.md", "install -d").replace("/srv/lfs-cache", "cache").replace("artists", "60000");
    let programs = format!("cp {0}/git-lfs-transfer {0}/git-lfs-sync bin", bin().display());
    host.sh(&format!("{programs}; {recipe} mkdir -m 777 clones; chmod -R a+rX bin repos . ..")).ok();
    write(
        host.home.join(".gitconfig"),
        "[safe]\ndirectory = *\n[ssh]\nvariant = simple\n[lfs-sync]\ncache = ~/cache\ncacheSize = 2m",
    );
    let try_fetch = |uid: u32, name: &str, index: usize| {
        let script = format!(
            "umask 077; PATH=~/bin:$PATH; export GIT_SSH=remote; cd clones
            git -c lfs.fetchinclude={index}.bin lfs-sync clone server:{} {name} -- -b main",
            host.repo.display()
        );
        host.command("/bin/sh").args(["-ec", &script]).uid(uid).gid(GROUP).ok()
    };
    let fetch = |uid, name, index| try_fetch(uid, name, index).lacks("warning: the cache").text();
    fetch(60_001, "a", 0);
    fetch(60_001, "b", 1);
    fetch(60_002, "c", 0).says("1.00 MiB came from the cache");
    let copy = host.home.join("clones/c/.git/lfs").join(object_path(&content(0))).metadata().unwrap();
    assert_eq!((copy.uid(), copy.nlink()), (60_002, 1));
    fetch(60_002, "d", 2);
    fetch(60_001, "e", 2).says("1.00 MiB came from the cache");
    fetch(60_001, "f", 0).says("1.00 MiB came from the cache");
    fetch(60_001, "g", 1).says("; 0 B came from the cache");

    // The file is the cache's too.
    host.sh("chmod -R go-rwx clones/g").ok();
    try_fetch(60_002, "h", 1).says("cannot be copied: Permission denied");
    fetch(60_002, "i", 1).says("1.00 MiB came from the cache");
}

#[test]
fn the_recipe_for_a_ci_runner_downloads_each_object_once() {
    let (scene, bob) = pushed(Host::new());
    bob.git("config --global --unset lfs-sync.cache").ok();
    bob.git("lfs uninstall --skip-repo").ok();
    scene.host.init("repos/library.git", &["--bare", "-b", "main"]);
    let library = scene.alice.in_directory("library");
    library.start("server:~/repos/library.git");
    library.commit("a.bin", &content(9));
    library.sync_push();
    scene.alice.git("submodule add server:~/repos/library.git").ok();
    scene.alice.commit("README", b"");
    scene.alice.sync_push();
    let recipe = documented("docs/sync.md", "$COMMIT").replace("git@server:game.git", URL).replace("/var/cache/", "~/");
    let commit = scene.alice.git("rev-parse HEAD").ok().out;
    for (job, most_bytes) in [("first", 6 * SIZE), ("second", FILES * SIZE / 50)] {
        let mut command = bob.in_directory(job).command("sh");
        assert!(
            scene.relay.during(|| command.args(["-ec", &recipe]).env("COMMIT", commit.trim()).ok()).bytes < most_bytes
        );
        bob.in_directory(&format!("{job}/game")).has_all_files();
        bob.in_directory(job).has("game/library/a.bin", &content(9));
        fs::remove_dir_all(bob.home.join(job)).unwrap();
    }
}
