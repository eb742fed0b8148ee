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
fn push_and_fetch_need_no_arguments_and_take_several_refs() {
    let scene = Scene::new();
    let Scene { host, alice, .. } = &scene;
    varied_history(alice);
    let pushed = |arguments: &str| {
        let _ = fs::remove_dir_all(host.repo.join("lfs/objects"));
        alice.sync(&format!("push {arguments}")).ok();
        oids_in(&host.repo).len()
    };
    assert_eq!(["", "origin", "origin v1", "origin v1 unmerged", "--all"].map(pushed), [9, 9, 5, 8, 10]);
    alice.git("push -q --no-verify --mirror origin").ok();

    let bob = scene.person_with_pointers("bob");
    let fetched = |arguments: &str| {
        let _ = fs::remove_dir_all(bob.work.join(".git/lfs/objects"));
        bob.sync(&format!("fetch {arguments}")).ok();
        bob.oids().len()
    };
    assert_eq!(
        ["", "origin main origin/unmerged", "--all", "-I art", "--exclude=*.bin"].map(fetched),
        [8, 10, 10, 3, 0]
    );
    assert_eq!(fetched("--recent"), 10);
}

#[test]
fn a_clone_shares_the_login_of_git_unless_told_otherwise_and_leaves_none_open() {
    let scene = Scene::on(Host::new(), "MaxSessions 1");
    scene.alice.commit("a.bin", b"a");
    scene.alice.sync_push();
    let cases = [("true", "", 1), ("false", "", 2), ("true", "ControlPath ~/no-such-master", 2)];
    for (index, (multiplex, option, logins)) in cases.into_iter().enumerate() {
        let bob = scene.person(&format!("bob{index}")).with_ssh_variable();
        bob.git(&format!("config --global lfs.ssh.automultiplex {multiplex}")).ok();
        write(bob.home.join("ssh_config"), format!("{option}\n{}", read(bob.home.join("ssh_config"))));
        let trace = bob.home.join("trace");
        let strace = ["strace", "-f", "-e", "trace=execve", "-o", trace.to_str().unwrap()];
        // ssh could not have its socket there.
        let temporary = scene.host.scratch(&format!("a long name for a temporary directory {index}"));
        let clone = || _ = wrapped(&strace, bob.sync(&format!("clone {URL} .")).env("TMPDIR", temporary)).ok();
        assert_eq!(scene.relay.during(clone).connections, logins, "case {index}");
        assert_eq!(read(trace).contains(r#""-O", "exit""#), logins == 1);
        bob.has("a.bin", b"a");
    }
}

#[test]
fn submodules_that_are_cloned_at_once_cause_no_complaint_of_ssh() {
    let scene = Scene::on(Host::new(), "MaxSessions 1");
    let alice = &scene.alice;
    alice.commit("a.bin", b"a");
    alice.sync_push();
    let add_alias = |person: &Person| {
        write(person.home.join("ssh_config"), read(person.home.join("ssh_config")).replace("Host server", "Host *"));
    };
    add_alias(alice);
    for (index, host) in ["other", "other", "other", "server", "server"].into_iter().enumerate() {
        alice.git(&format!("submodule add -q {} sub{index}", URL.replace("server", host))).ok();
    }
    alice.commit("README", b"");
    alice.sync_push();
    let bob = scene.person("bob").with_ssh_variable();
    add_alias(&bob);
    assert_eq!(bob.sync(&format!("clone {URL} . -- -q --recurse-submodules -j5")).ok().text(), "");
    bob.has("sub2/a.bin", b"a");
}

#[test]
fn clone_and_pull_leave_a_clean_work_tree_and_say_what_they_did() {
    let scene = Scene::new();
    varied_history(&scene.alice);
    scene.alice.sync_push().says("Uploaded 9 LFS objects");
    scene.alice.sync("push --all origin main").ok().lacks("Uploaded");
    for (index, client) in CLIENTS.into_iter().enumerate() {
        let mut bob = client(scene.person(&format!("bob{index}")));
        let traffic = scene.relay.during(|| _ = bob.sync("clone").arg(URL).ok().says("on the wire"));
        assert_eq!(traffic.connections, 2);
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
    bob.sync("fetch").fails().says("Not in a Git repository");
    scene.alice.sync("fetch orign").fails().says("Invalid remote name");
    scene.alice.clone().with_newer_git_lfs().sync("push origin mian").fails().says("mian");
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
fn pull_replaces_the_pointers_that_a_clone_has_left_but_only_in_the_work_tree() {
    let scene = Scene::new();
    varied_history(&scene.alice);
    scene.alice.sync_push();
    for (index, client) in CLIENTS.into_iter().enumerate() {
        let bob = client(scene.person(&format!("bob{index}")));
        bob.sync(&format!("clone {URL} . -- --sparse")).env("GIT_LFS_SKIP_SMUDGE", "1").ok();
        bob.sync("pull -- main").ok().says("Downloaded 4 LFS objects");
        bob.has("in the merge.bin", b"in the merge");
        bob.git("sparse-checkout disable").env("GIT_LFS_SKIP_SMUDGE", "1").ok();
        bob.sync("pull origin").current_dir(bob.work.join("art")).ok().says("Downloaded 4 LFS objects");
        bob.has("sound/e.bin", b"sound/e.bin");
        bob.is_clean();
    }
}

#[test]
fn a_clone_works_before_git_lfs_has_been_set_up() {
    let scene = Scene::new();
    scene.alice.commit("a.bin", b"a");
    scene.alice.sync_push();
    let bob = scene.person("bob");
    bob.git("config --global --remove-section filter.lfs").ok();
    bob.sync(&format!("clone {URL} .")).ok();
    bob.has("a.bin", b"a");
    bob.commit("b.bin", b"b");
    bob.push().ok().says("Uploaded 1 LFS object");
}

#[test]
fn run_gives_a_whole_script_one_login_for_its_objects_and_passes_its_status_on() {
    for client in CLIENTS {
        let scene = Scene::new();
        (0..4).for_each(|n| scene.alice.commit("a.bin", &bytes(n, 100)));
        scene.alice.sync_push();
        let bob = client(scene.person_with_pointers("bob"));
        let script = "git lfs pull; git checkout -q HEAD~; git lfs-sync install; git checkout -q HEAD~; \
                      git lfs-sync fetch --all; git lfs lock a.bin; exit 7";
        let traffic = scene.relay.during(|| {
            let ran = bob.sync("run -- sh -ec").arg(script).fails();
            assert_eq!((ran.code, ran.err.matches("Downloaded").count()), (Some(7), 1));
            ran.says("Downloaded 4 LFS objects");
        });
        assert_eq!(traffic.connections, 1);
        bob.sync("run no-such-program").fails().says("cannot start no-such-program");
    }
}

#[test]
fn ssh_is_started_as_git_starts_it() {
    let host = Host::new();
    let alice = Person::new(&host, "alice");
    alice.start("ssh://git@example.invalid:2222/my art.git");
    alice.commit("a.bin", b"a");
    for name in ["plink", "wrapper"] {
        script(alice.home.join(name), "printf '[%s]' \"$@\" ': Permission denied' >&2; exit 255");
    }
    alice.git("config lfs.ssh.automultiplex false").ok();
    let rest = "[2222][git@example.invalid][git-lfs-transfer '/my art.git' upload]";
    alice.sync("push").env("GIT_SSH_COMMAND", "~/wrapper -x").fails().says(&format!("[-x][-p]{rest}"));
    alice.git("config --global --unset core.sshCommand").ok();
    alice.sync("push").env("GIT_SSH", alice.home.join("plink")).fails().says(&format!("[-P]{rest}"));
    let for_git = alice.sync("run git ls-remote origin").env("GIT_SSH", alice.home.join("plink")).fails();
    for_git.says("[-P][2222][git@example.invalid][git-upload-pack");
    alice.git("config core.sshCommand ~/wrapper").ok();
    alice.git("config ssh.variant tortoiseplink").ok();
    alice.sync("push").fails().says(&format!("[-batch][-P]{rest}"));
}

#[test]
fn what_ssh_says_is_shown_while_it_waits_for_the_user() {
    let Scene { alice, .. } = &Scene::new();
    for (index, question) in ["Store key in cache? ", "Touch your key\\n"].into_iter().enumerate() {
        alice.commit("a.bin", &[index as u8]);
        let ask = format!("printf 'A banner\\n{question}' >&2; until test -e ~/answer; do sleep 0.1; done");
        script(
            alice.home.join("asks"),
            &format!("case $* in *git-lfs-*) {ask};; esac; exec ssh -F ~/ssh_config \"$@\""),
        );
        let (log, answer) = (alice.home.join("log"), alice.home.join("answer"));
        let mut push = alice.sync("push");
        let mut child = push.env("GIT_SSH_COMMAND", "~/asks").stderr(fs::File::create(&log).unwrap()).spawn().unwrap();
        wait_until("the question shows", || read(&log).contains(&format!("A banner\n{}", &question[..14])));
        write(&answer, "");
        assert!(child.wait().unwrap().success());
        fs::remove_file(answer).unwrap();
    }
}

#[test]
fn plain_commands_show_a_bar_on_a_terminal_and_a_summary_unless_they_are_quiet() {
    let scene = Scene::new();
    let (alice, bob) = (&scene.alice, scene.person("bob"));
    alice.sync("install").ok();
    alice.commit("a.bin", b"a");
    alice.push().ok().says("Uploaded 1 LFS object").lacks(" left");
    bob.sync(&format!("clone {URL} . -- --quiet")).ok().lacks("Download");
    for (seed, option) in [(1, ""), (2, "-q")] {
        alice.commit("a.bin", &bytes(seed, 1 << 20));
        for (person, command, verb) in [(alice, "push", "Upload"), (&bob, "pull", "Download")] {
            let shown = person.command("script").args(["-qec", &format!("git {command} {option}"), "/dev/null"]).ok();
            if option.is_empty() {
                shown.says(&format!("{verb}ing LFS objects ")).says("/s, ").says(" left");
                shown.says(&format!("{verb}ed 1 LFS object (1.00 MiB)"));
            } else {
                shown.lacks(" left").lacks("on the wire");
            }
        }
    }
    assert_eq!(bob.sync("fetch").ok().err.lines().filter(|line| !line.starts_with("fetch:")).count(), 0);
}

#[test]
fn status_names_what_keeps_transfers_from_going_through_us() {
    let Scene { host, alice, .. } = &Scene::new();
    alice.follow(
        alice.sync("status").ok().says("origin: downloads do not go through git-lfs-sync: it is not installed"),
    );
    alice.sync("status").ok().says("origin: downloads go through").says("origin: uploads go through");
    alice.git("remote add local").arg(&host.repo).ok();
    alice.git("remote add typo server:nothing").ok();
    script(alice.work.join(".git/hooks/pre-push"), "git lfs pre-push \"$@\"; echo mine");
    let status = alice.sync("status --json").ok().json();
    let [local, origin, typo] = [0, 1, 2].map(|index| &status["remotes"][index]);
    assert_eq!((&origin["name"], &origin["download"]["active"]), (&"origin".into(), &true.into()));
    assert_eq!(origin["upload"]["active"], false);
    origin["upload"]["fix"].as_str().unwrap().says("have it run 'git lfs-sync pre-push");
    local["download"]["reason"].as_str().unwrap().says("its LFS URL is not SSH");
    typo["download"]["reason"].as_str().unwrap().says("nothing");
}
