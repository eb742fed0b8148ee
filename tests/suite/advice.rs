//! The commands that our messages and the manual give work with both clients, in a repository with two branches.

use std::fs;

use crate::support::*;

/// Runs a test with each client, after it has made the branches `main` and `side`, each with an object of its own.
fn with_two_branches(test: impl Fn(&Host, &Person)) {
    for client in CLIENTS {
        let host = Host::with("");
        host.admin("hook install game").ok();
        let sshd = host.sshd("");
        let alice = client(Person::with_account(&host, &sshd, "alice"));
        alice.start("server:~/repos/game");
        alice.commit("notes.txt", b"shared");
        alice.git("checkout -qb side").ok();
        alice.commit("side.bin", b"side");
        alice.git("checkout -q main").ok();
        alice.commit("main.bin", b"main");
        test(&host, &alice);
    }
}

fn push_one_ref_at_a_time(alice: &Person) {
    alice.command("sh").args(["-ec", &documented("docs/troubleshooting.md", "xargs")]).ok();
}

#[test]
fn the_hooks_advice_uploads_what_is_missing() {
    with_two_branches(|host, alice| {
        alice.follow(alice.git("push --no-verify origin main side").fails().says("git-lfs before 3.8"));
        alice.git("push --no-verify origin main side").ok();
        assert_eq!(host.report("fsck")["objects"], 2);
    });
}

#[test]
fn the_advice_for_a_lost_or_truncated_object_restores_it() {
    with_two_branches(|host, alice| {
        push_one_ref_at_a_time(alice);
        fs::remove_file(host.object_file(b"side")).unwrap();
        alice.follow(&host.download().get(b"side").is(404));
        write(host.object_file(b"main"), "ma");
        alice.follow(&host.download().ask(&[&format!("get-object {}", oid(b"main")), "size=4"]).is(422));
        assert_eq!(host.report("fsck")["objects"], 2);

        host.objects().iter().for_each(|file| fs::remove_file(file).unwrap());
        let report = host.admin("fsck game").fails().out;
        alice.follow(report.replace("OID...", &format!("{} {}", oid(b"main"), oid(b"side"))).as_str());
        assert_eq!(host.report("fsck")["objects"], 2);
    });
}

#[test]
fn two_refs_in_one_command_fail_over_ssh_and_work_over_http_as_the_readme_says() {
    with_two_branches(|host, alice| {
        alice.git("push origin main side").fails().says("batch request");
        assert_eq!(host.git("for-each-ref").ok().out, "");
        host.configure("[ssh]\ntransfer = false");
        let _server = host.serve("");
        alice.git("push origin main side").ok();
        assert_eq!(host.report("fsck")["objects"], 2);
    });
}

#[test]
fn archive_and_cherry_pick_work_after_a_fetch_of_their_commit() {
    with_two_branches(|_, alice| {
        alice.git("checkout -q side").ok();
        write(alice.work.join("one.bin"), "one");
        alice.commit("two.bin", b"two");
        push_one_ref_at_a_time(alice);
        for command in ["archive -o ../side.tar origin/side", "cherry-pick origin/side"] {
            alice.clone_from("server:~/repos/game").ok();
            alice.git("lfs fetch origin origin/side").ok();
            alice.git(command).ok();
        }
        alice.has("two.bin", b"two");
    });
}

#[test]
fn the_manuals_commands_carry_all_objects_over_from_another_server() {
    with_two_branches(|host, alice| {
        push_one_ref_at_a_time(alice);
        host.admin("repo create new").ok();
        let commands = documented("docs/moving.md", "lfs fetch --all");
        let commands = commands.replace("OLD_URL", "server:~/repos/game").replace("NEW_URL", "server:~/repos/new");
        alice.command("sh").args(["-ec", &commands]).current_dir(&alice.home).ok();
        assert_eq!(host.admin("fsck new --json").ok().json()[0]["objects"], 2);
        host.sh("git -C repos/new.git rev-parse main side").ok();
    });
}
