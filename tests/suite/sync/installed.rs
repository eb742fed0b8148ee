//! Plain git commands after `git lfs-sync install`.

use std::fs;

use super::*;

#[test]
fn commands_that_open_several_transfer_queues_work_with_both_clients() {
    for client in CLIENTS {
        let scene = Scene::new();
        let alice = client(scene.alice.clone());
        alice.sync("install").ok();
        alice.commit("a.bin", b"a");
        for branch in ["one", "two"] {
            alice.git(&format!("checkout -qb {branch} main")).ok();
            alice.commit(&format!("{branch}.bin"), branch.as_bytes());
            alice.commit(&format!("{branch} more.bin"), &branch.repeat(2).into_bytes());
        }
        alice.git("push --all origin").ok();
        assert_eq!(oids_in(&scene.host.repo), alice.oids());

        let bob = client(scene.person("bob"));
        bob.sync(&format!("clone {URL} .")).ok();
        bob.git("archive origin/one").ok().says("oneone");
        bob.git("cherry-pick main..origin/two").ok();
        bob.has("two more.bin", b"twotwo");
        bob.is_clean();
    }
}

#[test]
fn three_hundred_tags_cost_two_logins() {
    for client in CLIENTS {
        let Scene { host, alice, relay, .. } = &Scene::new();
        let alice = client(alice.clone());
        alice.sync("install").ok();
        let contents: Vec<Vec<u8>> = (0..300).map(|seed| bytes(seed, 100)).collect();
        contents.iter().for_each(|content| write(alice.work.join(".git/lfs").join(object_path(content)), content));
        let commits = contents.iter().map(|content| vec![("a.bin".to_owned(), pointer(content))]);
        host.import(&alice.work, &history("releases", commits));
        let tags = "git rev-list releases | sed 's|.*|create refs/tags/v& &|' | git update-ref --stdin";
        alice.command("sh").args(["-ec", tags]).ok();
        assert_eq!(relay.during(|| alice.git("push -q --tags origin").ok()).connections, 2);
        assert_eq!(host.objects().len(), 300);
    }
}

#[test]
fn another_users_lock_stops_a_push_before_any_upload() {
    for client in CLIENTS {
        let Scene { host, alice, .. } = &Scene::new();
        let alice = client(alice.clone());
        alice.sync("install").ok();
        alice.commit("a.bin", b"first");
        alice.push().ok();
        host.upload_as("bob").lock("a.bin").is(201);
        alice.commit("a.bin", b"second");
        for push in ["push", "lfs-sync push", "lfs push origin main"] {
            alice.git(push).fails().says("'a.bin' is locked by bob");
            assert_eq!(host.objects().len(), 1, "{push}");
        }
        alice.git("config --global --unset lfs.locksverify").ok();
        alice.git("push").ok().says("warning: 'a.bin' is locked by bob");

        alice.commit("mine.bin", b"mine");
        alice.git("lfs lock mine.bin").ok();
        alice.git("push").ok().says("You still have the lock on 'mine.bin'");
    }
}

/// The repository's configuration and hooks.
fn settings(person: &Person) -> Vec<(std::path::PathBuf, String)> {
    let all = [files(person.work.join(".git/hooks")), vec![person.work.join(".git/config")]].concat();
    all.into_iter().map(|file| (file.clone(), read(file))).collect()
}

#[test]
fn uninstall_undoes_exactly_what_install_did() {
    let Scene { alice, .. } = &Scene::new();
    let hook = alice.work.join(".git/hooks/pre-push");
    let setups: [&dyn Fn(); 3] =
        [&|| assert!(hook.exists()), &|| fs::remove_file(&hook).unwrap(), &|| script(&hook, "echo mine")];
    for set_up in setups {
        set_up();
        let before = settings(alice);
        alice.sync("install").ok();
        alice.sync("install").ok();
        assert_ne!(settings(alice), before);
        alice.sync("uninstall").ok().says("Uninstalled");
        assert_eq!(settings(alice), before);
        alice.sync("uninstall").ok().says("was not installed");
    }
}

#[test]
fn a_hook_of_the_users_stays_and_its_git_lfs_goes_through_the_agent() {
    for client in CLIENTS {
        let Scene { host, alice, relay, .. } = &Scene::new();
        let (alice, hook) = (client(alice.clone()), alice.work.join(".git/hooks/pre-push"));
        script(&hook, "echo my hook; git lfs pre-push \"$@\"");
        let before = read(&hook);
        alice.sync("install").ok().says("is left as it is");
        assert_eq!(read(&hook), before);
        for branch in ["one", "two"] {
            alice.git(&format!("checkout -qb {branch}")).ok();
            (0..10).for_each(|n| write(alice.work.join(format!("{n}.bin")), format!("{branch} {n}")));
            alice.commit("text.bin", &branch.repeat(1 << 20).into_bytes());
        }
        assert!(relay.during(|| _ = alice.git("push --all origin").ok().says("my hook")).bytes < 1 << 20);
        assert_eq!(oids_in(&host.repo), alice.oids());
    }
}

#[test]
fn a_push_brings_back_what_the_server_collected_behind_a_stale_tracking_branch() {
    let Scene { host, alice, .. } = &Scene::new();
    alice.sync("install").ok();
    alice.commit("a.bin", b"a");
    alice.push().ok();
    alice.git("checkout -qb topic").ok();
    alice.commit("topic.bin", b"topic");
    alice.push().ok();
    host.git("branch -D topic").ok();
    fs::remove_file(host.object_file(b"topic")).unwrap();
    alice.git("push origin topic:again").ok();
    host.download().has(b"topic");
}

#[test]
fn a_remote_that_is_not_pure_ssh_is_left_to_git_lfs() {
    let Scene { host, alice, .. } = &Scene::new();
    let other = host.init("other.git", &[]);
    alice.git("remote add other").arg(format!("file://{}", other.display())).ok();
    alice.sync("install").ok().says("other does not offer Git LFS over pure SSH");
    alice.commit("a.bin", b"a");
    alice.git("push other main").ok().says("running git-lfs");
    assert_eq!(oids_in(&other), alice.oids());
    alice.sync("clone").arg(format!("file://{}", other.display())).arg("../clone").ok().says("running git-lfs");
    alice.has("../clone/a.bin", b"a");
    alice.git("remote remove origin").ok();
    alice.sync("install").fails().says("nothing was installed");
}

#[test]
fn an_upgrade_behind_a_link_needs_no_new_install_and_a_program_that_is_gone_is_named() {
    let Scene { host, alice, .. } = &Scene::new();
    let [links, first, second] = ["links", "1.0", "2.0"].map(|name| host.scratch(name));
    for directory in [&links, &first] {
        fs::create_dir(directory).unwrap();
    }
    alice.command("cp").arg(bin().join("git-lfs-sync")).arg(&first).ok();
    let link_to = |version: &Path| alice.command("ln").arg("-sf").arg(version.join("git-lfs-sync")).arg(&links).ok();
    link_to(&first);
    alice.clone().using(&links).sync("install").ok();
    alice.commit("a.bin", b"a");
    fs::rename(&first, &second).unwrap();
    alice.push().fails().says("is gone; run 'git lfs-sync install' again");
    link_to(&second);
    alice.push().ok().says("Uploaded 1 LFS object");
}

#[test]
fn install_warns_those_who_rely_on_prune_to_ask_the_server() {
    let Scene { alice, .. } = &Scene::new();
    alice.sync("install").ok().lacks("prune");
    alice.git("config lfs.pruneVerifyRemoteAlways true").ok();
    alice.sync("install").ok().says("'git lfs prune' does not ask the server");
}
