//! Each command, and which objects it takes.

use std::fs;

use super::*;

/// Old versions, a branch, a merge, a tag, a rename, odd names, shared content and an empty file.
fn varied_history(alice: &Person) {
    for path in ["a.bin", "art/b.bin", "art/deep/c d.bin", "sound/art/\u{e9}.bin", "sound/e.bin"] {
        write(alice.work.join(path), path);
    }
    write(alice.work.join("copy.bin"), "a.bin");
    alice.commit("empty.bin", b"");
    alice.git("tag -am first v1").ok();
    alice.commit("a.bin", b"second");
    alice.git("checkout -qb side").ok();
    alice.commit("side.bin", b"side");
    alice.git("checkout -qb unmerged").ok();
    alice.commit("unmerged.bin", b"unmerged");
    alice.git("checkout -q main").ok();
    alice.git("mv art/b.bin art/moved.bin").ok();
    alice.commit("a.bin", b"third");
    alice.git("merge -q --no-commit side").ok();
    alice.commit("in the merge.bin", b"in the merge");
}

#[test]
fn a_fetch_takes_the_objects_that_git_lfs_takes() {
    let scene = Scene::new();
    varied_history(&scene.alice);
    scene.alice.sync("push --all").ok();
    scene.alice.git("push -q --no-verify --mirror origin").ok();
    let bob = scene.person_with_pointers("bob").with_newer_git_lfs();
    let compare = |arguments: &str| {
        let [ours, theirs] = ["lfs-sync", "lfs"].map(|program| {
            let _ = fs::remove_dir_all(bob.work.join(".git/lfs/objects"));
            bob.git(&format!("{program} fetch {arguments}")).ok();
            bob.oids()
        });
        assert_eq!(ours, theirs, "fetch {arguments}");
        ours.len()
    };
    let refs = ["", "origin v1", "origin origin/unmerged", "--all", "--all origin v1"];
    assert_eq!(refs.map(compare), [8, 5, 8, 10, 5]);
    for filter in ["-I art", "-I /art", "-I art/", "-I art/*.bin", "-I **/deep", "-I a.bin,sound -X e.bin", "-X *.bin"]
    {
        compare(filter);
    }
    bob.git("config lfs.fetchinclude sound").ok();
    write(bob.work.join(".lfsconfig"), "[lfs]\nfetchexclude = e.bin\nfetchinclude = overridden");
    assert_eq!(["", "-I art", "--all"].map(compare), [1, 3, 10]);
}

#[test]
fn a_push_takes_the_objects_that_git_lfs_takes() {
    let Scene { host, alice, .. } = &Scene::new();
    varied_history(alice);
    let alice = alice.clone().with_newer_git_lfs();
    let compare = |arguments: &str| {
        let [ours, theirs] = ["lfs-sync", "lfs"].map(|program| {
            let _ = fs::remove_dir_all(host.repo.join("lfs/objects"));
            alice.git(&format!("{program} push {arguments}")).ok();
            oids_in(&host.repo)
        });
        assert_eq!(ours, theirs, "push {arguments}");
        ours.len()
    };
    // Over SSH, git-lfs can push only one ref in each command.
    assert_eq!(["origin main", "origin v1", "origin unmerged"].map(compare), [9, 5, 8]);
    alice.git("push -q --no-verify origin side:main").ok();
    assert_eq!(["origin main", "--all origin main"].map(compare), [2, 9]);
}

#[test]
fn clone_and_pull_leave_a_clean_work_tree_and_say_what_they_did() {
    let scene = Scene::new();
    varied_history(&scene.alice);
    scene.alice.sync_push().says("Uploaded 9 LFS objects");
    scene.alice.sync("push --all origin main").ok().says("Uploaded 0 LFS objects; 9 were there already");
    for (index, client) in CLIENTS.into_iter().enumerate() {
        let mut bob = client(scene.person(&format!("bob{index}")));
        let traffic = scene.relay.during(|| _ = bob.sync("clone").arg(URL).ok().says("on the wire"));
        // Debian's git-lfs logs in once more during the checkout, though it has nothing to fetch.
        assert_eq!(traffic.connections, [3, 2][index]);
        bob.work.push("game");
        bob.has("art/deep/c d.bin", b"art/deep/c d.bin");
        bob.is_clean();
        assert!(bob.work.join(".git/hooks/post-checkout").exists());

        scene.alice.commit("a.bin", &bytes(index as u64, 1000));
        scene.alice.sync_push();
        bob.sync("pull -- --ff-only").ok().err.lines().last().unwrap().says("Downloaded 1 LFS object (");
        bob.has("a.bin", &bytes(index as u64, 1000));
        bob.is_clean();
    }
}

#[test]
fn clone_passes_options_to_git_and_works_for_an_empty_repository() {
    let scene = Scene::new();
    let bob = scene.person("bob");
    bob.sync(&format!("clone {URL} empty")).ok();
    varied_history(&scene.alice);
    scene.alice.sync("push --all").ok();
    scene.alice.git("push -q --no-verify --all origin").ok();
    bob.sync(&format!("clone {URL} shallow -- --depth=1 -b unmerged -o upstream")).ok();
    bob.has("shallow/unmerged.bin", b"unmerged");
    bob.sync(&format!("clone {URL} -- --bare")).ok();
    assert_eq!(oids_in(&bob.work.join("game.git")).len(), 8);
    bob.sync(&format!("clone {URL} shallow")).fails().says("already exists");
    bob.sync("fetch").fails().says("not a git repository");
    scene.alice.sync("fetch orign").fails().says("no remote 'orign'");
    scene.alice.sync("push origin mian").fails().says("'mian' is not a branch");
}

#[test]
fn a_mirror_has_every_object_follows_the_refs_and_loses_no_object() {
    let scene = Scene::new();
    let (alice, bob) = (&scene.alice, scene.person("bob"));
    varied_history(alice);
    alice.sync("push --all").ok();
    alice.git("push -q --no-verify --mirror origin").ok();
    bob.git("config --global lfs.fetchexclude *").ok();
    bob.sync(&format!("mirror {URL} copy.git")).ok().says("Downloaded 10 LFS objects");

    alice.git("push -q --no-verify origin :unmerged").ok();
    alice.commit("new.bin", b"new");
    alice.sync_push();
    bob.sync(&format!("mirror {URL} copy.git")).ok().says("Downloaded 1 LFS object");
    assert_eq!(oids_in(&bob.work.join("copy.git")), oids_in(&scene.host.repo));
    assert_eq!(bob.git("-C copy.git show-ref").ok().out, scene.host.git("show-ref").ok().out);

    bob.sync("mirror server:other copy.git").fails().says("is a mirror of");
    bob.sync("mirror").arg(URL).arg(alice.work.join(".git")).fails().says("not a mirror");
    bob.sync("mirror").arg(URL).arg(&alice.work).fails().says("not a mirror");
}

#[test]
fn the_server_is_found_as_git_lfs_finds_it() {
    let Scene { host, alice, .. } = &Scene::new();
    let cases = [
        "config remote.origin.pushurl server:~/NAME.git",
        "config remote.origin.lfsurl ssh://server/~/NAME.git",
        "config --file .lfsconfig lfs.url ssh://server/~/NAME.git",
        "config lfs.pushurl server:~/NAME.git",
        "config url.server:~/NAME.git.insteadOf server:~/repos/game.git",
        "config url.server:~/NAME.pushInsteadOf server:~/repos/game",
    ];
    let alice = alice.clone().with_newer_git_lfs();
    for (index, case) in cases.into_iter().enumerate() {
        let repo = host.init(&format!("r{index}.git"), &[]);
        alice.start(URL);
        alice.git(&case.replace("NAME", &format!("r{index}"))).ok();
        for (count, program) in [(1, "lfs-sync"), (2, "lfs")] {
            alice.commit("a.bin", program.as_bytes());
            alice.git(&format!("{program} push origin main")).ok();
            assert_eq!(oids_in(&repo).len(), count, "{program} after {case}");
        }
    }
}

#[test]
fn ssh_is_started_as_git_starts_it() {
    let host = Host::new();
    let alice = Person::new(&host, "alice");
    alice.start("ssh://git@example.invalid:2222/my art.git");
    alice.commit("a.bin", b"a");
    for name in ["plink", "wrapper"] {
        script(alice.home.join(name), "printf '[%s]' \"$@\" >&2; exit 255");
    }
    let rest = "[2222][git@example.invalid][git-lfs-transfer '/my art.git' upload]";
    alice.sync("push").env("GIT_SSH_COMMAND", "~/wrapper -x").fails().says(&format!("[-x][-p]{rest}"));
    alice.git("config --global --unset core.sshCommand").ok();
    alice.sync("push").env("GIT_SSH", alice.home.join("plink")).fails().says(&format!("[-P]{rest}"));
    alice.git("config core.sshCommand ~/wrapper").ok();
    alice.git("config ssh.variant tortoiseplink").ok();
    alice.sync("push").fails().says(&format!("[-batch][-P]{rest}"));
}

#[test]
fn a_terminal_gets_a_bar_with_the_rate_and_the_time_left_and_a_pipe_does_not() {
    let Scene { alice, .. } = &Scene::new();
    alice.commit("a.bin", &bytes(1, 1 << 20));
    let on_terminal =
        alice.command("script").args(["-qec", "git lfs-sync push", "/dev/null"]).env("TERM", "xterm").ok();
    on_terminal.says("Uploading LFS objects").says("/s, ").says(" left").says("Uploaded 1 LFS object (1.00 MiB)");
    alice.commit("a.bin", &bytes(2, 1 << 20));
    assert_eq!(alice.sync("push").ok().err.lines().count(), 1);
}
