//! A repository as 536508b's `install` left it, with a standalone agent and a hook that ends in `exec`.

use std::fs;

use super::*;

const HOOK: &str = r#"# Written by 'git lfs-sync install'. 'git lfs-sync uninstall' removes it.
program=PROGRAM
if ! test -x "$program"; then
    echo "$program is gone; run 'git lfs-sync install' again, or 'git lfs-sync uninstall'" >&2
    exit 2
fi
exec "$program" pre-push "$@""#;

fn install_as_before(person: &Person) {
    let program = bin().join("git-lfs-sync").display().to_string();
    script(person.work.join(".git/hooks/pre-push"), &HOOK.replace("PROGRAM", &program));
    person.git("config lfs.customtransfer.lfs-sync.path").arg(program).ok();
    person.git("config lfs.customtransfer.lfs-sync.args agent").ok();
    person.git("config lfs.https://server/~/repos/game.git/info/lfs.standalonetransferagent lfs-sync").ok();
}

#[test]
fn it_keeps_its_deltas_and_its_lock_checks_untouched() {
    for client in CLIENTS {
        let scene = Scene::new();
        let (alice, mut content) = (client(scene.alice.clone()), bytes(1, 2 << 20));
        install_as_before(&alice);
        alice.commit("a.bin", &content);
        alice.push().ok().says("Uploaded 1 LFS object");
        let bob = client(scene.person("bob"));
        bob.clone_from(URL).ok();
        install_as_before(&bob);
        for (seed, push) in ["lfs push origin main", "lfs-sync push", "push"].into_iter().enumerate() {
            content = edited(seed as u64, &content);
            alice.commit("a.bin", &content);
            assert!(scene.relay.during(|| alice.git(push).ok()).bytes < 200_000, "{push}");
            scene.host.download().has(&content);
        }
        assert!(scene.relay.during(|| bob.git("pull").ok()).bytes < 300_000);
        bob.has("a.bin", &content);
        bob.sync("fetch --all").ok().says("Downloaded 2 LFS objects");

        scene.host.upload_as("carol").lock("a.bin").is(201);
        alice.commit("a.bin", b"locked");
        for push in ["lfs push origin main", "lfs-sync push", "push"] {
            alice.git(push).fails().says("a.bin").says("carol");
            assert_eq!(scene.host.objects().len(), 4, "{push}");
        }
    }
}

#[test]
fn its_agent_finds_the_server_as_git_lfs_does() {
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
        install_as_before(&alice);
        alice.git(&case.replace("NAME", &format!("r{index}"))).ok();
        for (count, agent) in [(1, "lfs-sync"), (2, "")] {
            alice.commit("a.bin", &[count as u8]);
            alice.git(&format!("-c lfs.standalonetransferagent={agent} lfs push origin main")).ok();
            assert_eq!(oids_in(&repo).len(), count, "agent '{agent}' after {case}");
        }
    }
}

#[test]
fn install_converts_it_and_uninstall_leaves_the_hooks_of_git_lfs() {
    for command in ["install", "uninstall"] {
        let Scene { host, alice, .. } = &Scene::new();
        let hooks = alice.work.join(".git/hooks");
        // That release could be installed before git-lfs had written any hook.
        fs::remove_dir_all(&hooks).unwrap();
        install_as_before(alice);
        alice.sync("status").ok().says("the slower agent of an earlier release");
        alice.sync(command).ok();
        read(alice.work.join(".git/config")).lacks("transfer");
        read(hooks.join("pre-push")).lacks("exec ");
        assert!(hooks.join("post-checkout").exists());
        alice.commit("a.bin", b"a");
        assert_eq!(alice.push().ok().err.contains("on the wire"), command == "install");
        host.download().has(b"a");
    }
}
