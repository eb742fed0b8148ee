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

/// git-lfs sends them in batches of 100, of which the bridge postpones the full ones.
#[test]
fn many_small_files_cost_two_logins_each_way_whatever_git_lfs_is_told_about_http() {
    for client in CLIENTS {
        let scene = Scene::new();
        let (alice, bob) = (client(scene.alice.clone()), client(scene.person("bob")));
        alice.sync("install").ok();
        alice.commit("a.bin", b"a");
        alice.push().ok();
        bob.sync(&format!("clone {URL} .")).ok();
        let settings =
            ["lfs.cachecredentials=false", "http.version=HTTP/2", "lfs.basictransfersonly", "lfs.defaulttokenttl=1"];
        for (round, settings) in [&[][..], &settings].into_iter().enumerate() {
            (0..200).for_each(|n| write(alice.work.join(format!("{n}.bin")), format!("{round} {n}")));
            alice.commit("round.txt", &[round as u8]);
            for (person, command, summary) in [(&alice, "push", "Uploaded 200"), (&bob, "pull", "Downloaded 200")] {
                let mut git = person.git("-c http.extraHeader=Authorization:other");
                git.args(settings.iter().flat_map(|setting| ["-c", setting])).arg(command);
                assert_eq!(scene.relay.during(|| _ = git.ok().says(summary)).connections, 2);
            }
            bob.has("199.bin", format!("{round} 199").as_bytes());
        }
    }
}

#[test]
fn a_missing_object_is_named_with_its_cause_and_the_others_arrive() {
    for client in CLIENTS {
        let scene = Scene::new();
        (0..120).for_each(|n| write(scene.alice.work.join(format!("{n}.bin")), n.to_string()));
        scene.alice.commit("lost.bin", b"lost");
        scene.alice.sync_push();
        fs::remove_file(scene.host.object_file(b"lost")).unwrap();
        let bob = client(scene.person("bob"));
        bob.sync(&format!("clone {URL} .")).fails().says("lost.bin").says("is not on the server").lacks("panic");
        assert_eq!(bob.oids().len(), 120);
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
        [&|| assert!(hook.exists()), &|| _ = alice.git("lfs install --local --skip-smudge").ok(), &|| {
            script(&hook, "echo mine")
        }];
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
fn a_hook_of_the_users_stays_and_can_run_us_as_advised() {
    let Scene { alice, .. } = &Scene::new();
    let hook = alice.work.join(".git/hooks/pre-push");
    script(&hook, "echo my hook; git lfs pre-push \"$@\"");
    let before = read(&hook);
    alice.sync("install").ok().says("is left as it is; have it run 'git lfs-sync pre-push \"$@\"'");
    assert_eq!(read(&hook), before);
    write(&hook, before.replace("git lfs ", "git lfs-sync "));
    alice.sync("install").ok().lacks("is left");
    alice.commit("a.bin", b"a");
    alice.push().ok().says("my hook").says("Uploaded 1 LFS object");
}

#[test]
fn lines_that_are_added_to_our_hook_run_and_stay() {
    let Scene { host, alice, .. } = &Scene::new();
    let hook = alice.work.join(".git/hooks/pre-push");
    alice.sync("install").ok();
    write(&hook, read(&hook).replace("#!/bin/sh\n", "#!/bin/sh\nprogram=first\necho $program\n") + "echo last\n");
    for command in ["install", "uninstall"] {
        alice.sync(command).ok();
        alice.commit("a.bin", command.as_bytes());
        let push = alice.push().ok();
        assert_eq!(push.says("first\n").says("last\n").err.contains("on the wire"), command == "install");
        host.download().has(command.as_bytes());
    }
    host.upload_as("bob").lock("a.bin").is(201);
    alice.commit("a.bin", b"locked");
    alice.push().fails().says("Cannot update locked files");
}

#[test]
fn git_lfs_install_works_for_scripts_as_the_manual_says() {
    let Scene { alice, .. } = &Scene::new();
    alice.sync("install").ok();
    assert_eq!(alice.git("lfs install").fails().says("Hook already exists").code, Some(2));
    alice.git("lfs install --skip-repo").ok();
    alice.sync("status").ok().lacks("do not");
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
fn a_remote_that_is_not_ssh_is_left_to_git_lfs() {
    let Scene { host, alice, .. } = &Scene::new();
    let other = host.init("other.git", &[]);
    alice.git("remote add other").arg(format!("file://{}", other.display())).ok();
    alice.sync("install").ok();
    alice.commit("a.bin", b"a");
    alice.git("push other main").ok();
    assert_eq!(oids_in(&other), alice.oids());
    alice.sync("clone").arg(format!("file://{}", other.display())).arg("../clone").ok();
    alice.has("../clone/a.bin", b"a");
}

#[test]
fn an_upgrade_behind_a_link_needs_no_new_install_and_git_lfs_works_where_the_program_is_gone() {
    let Scene { host, alice, .. } = &Scene::new();
    let [links, first, second] = ["Zoe's links", "1.0", "2.0"].map(|name| host.scratch(name));
    for directory in [&links, &first] {
        fs::create_dir(directory).unwrap();
    }
    alice.command("cp").arg(bin().join("git-lfs-sync")).arg(&first).ok();
    let link_to = |version: &Path| alice.command("ln").arg("-sf").arg(version.join("git-lfs-sync")).arg(&links).ok();
    link_to(&first);
    alice.clone().using(&links).sync("install").ok();
    alice.sync("status").ok().lacks("is gone");
    alice.commit("a.bin", b"a");
    fs::rename(&first, &second).unwrap();
    alice.sync("status").ok().says("Zoe's links/git-lfs-sync is gone");
    alice.push().ok().lacks("on the wire");
    let check_out_again = || {
        fs::remove_dir_all(alice.work.join(".git/lfs/objects")).unwrap();
        fs::remove_file(alice.work.join("a.bin")).unwrap();
        alice.git("checkout a.bin").ok()
    };
    check_out_again().lacks("on the wire");
    alice.has("a.bin", b"a");
    link_to(&second);
    check_out_again().says("Downloaded 1 LFS object");

    fs::remove_dir_all(second).unwrap();
    alice.git("lfs install --skip-smudge --skip-repo").ok();
    check_out_again();
    alice.has("a.bin", pointer(b"a").as_bytes());
}
