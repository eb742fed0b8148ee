//! The main job: stock git-lfs through a stock sshd, with no configuration on the server.

use crate::support::*;

fn push_and_clone_many(client: impl Fn(Person) -> Person) {
    let host = Host::new();
    let sshd = host.sshd("");
    let url = format!("ssh://server{}", host.repo.display());
    let [alice, bob] = ["alice", "bob"].map(|name| client(Person::with_account(&host, &sshd, name)));
    alice.start(&url);
    let object = |n: u64| bytes(n, 1 + n as usize * 997);
    (0..130).for_each(|n| write(alice.work.join(format!("{n}.bin")), object(n)));
    alice.commit("large.bin", &bytes(999, 9 << 20));
    alice.push().ok();
    assert_eq!(host.objects().len(), 131);
    bob.clone_from(&url).ok();
    (0..130).for_each(|n| bob.has(&format!("{n}.bin"), &object(n)));
    bob.has("large.bin", &bytes(999, 9 << 20));

    bob.git("lfs lock 1.bin").ok();
    bob.git("lfs locks --verify").ok().says("O 1.bin").says(&account());
    bob.git("lfs lock 1.bin").fails().says("is locked by");
    bob.git("lfs unlock 1.bin").ok();
    bob.git("lfs locks").ok().lacks("1.bin");
}

#[test]
fn debians_git_lfs_pushes_clones_and_locks() {
    push_and_clone_many(|person| person);
}

#[test]
fn a_newer_git_lfs_pushes_clones_and_locks() {
    push_and_clone_many(Person::with_newer_git_lfs);
}

#[test]
fn each_form_of_url_works() {
    let host = Host::new();
    let sshd = host.sshd("");
    let alice = Person::with_account(&host, &sshd, "alice");
    let home = host.home.display();
    // sshd starts in the account's real home directory, whatever HOME says.
    let up = "../".repeat(alice.ssh("pwd").ok().out.split('/').count());
    for (name, url) in [
        ("a", format!("ssh://server{home}/a.git")),
        ("b", format!("server:{home}/b.git")),
        ("c", format!("server:{up}{home}/c.git")),
        ("d", "ssh://server/~/d.git".into()),
        ("e", "server:~/e.git".into()),
        ("f", format!("ssh://server{home}/f")),
        ("my art", "server:~/my art.git".into()),
        ("our art", format!("ssh://server{home}/our%20art.git/")),
    ] {
        let repo = host.init(&format!("{name}.git"), &[]);
        alice.start(&url);
        alice.commit("a.bin", url.as_bytes());
        alice.push().ok();
        assert_eq!(files(repo.join("lfs/objects")).len(), 1, "{url}");
        alice.clone_from(&url).ok();
        alice.has("a.bin", url.as_bytes());
    }
}

#[test]
fn all_of_2500_locks_are_listed() {
    let host = Host::with("[storage]\nfsync = false");
    let mut wire = host.upload();
    (0..2500).for_each(|n| drop(wire.lock(&format!("{n}.bin")).is(201)));
    let sshd = host.sshd("");
    let alice = Person::with_account(&host, &sshd, "alice");
    alice.start("server:game");
    alice.commit("a.bin", b"a");
    let listed = alice.git("lfs locks --json").ok().json();
    let paths: std::collections::HashSet<_> = listed.as_array().unwrap().iter().map(|lock| &lock["path"]).collect();
    assert_eq!((listed.as_array().unwrap().len(), paths.len()), (2500, 2500));
    assert_eq!(alice.git("lfs locks --verify --json").ok().json()["ours"].as_array().unwrap().len(), 2500);
}

#[test]
fn the_servers_reasons_reach_the_user() {
    let host = Host::new();
    let sshd = host.sshd("");
    let alice = Person::with_account(&host, &sshd, "alice");
    alice.start("server:~/repos/game");
    alice.commit("a.bin", b"lost");
    alice.push().ok();
    std::fs::remove_file(host.object_file(b"lost")).unwrap();
    alice.clone_from("server:~/repos/game").env("GIT_LFS_SKIP_SMUDGE", "1").ok();
    alice.git("lfs fetch").fails().says("is not on the server");

    alice.commit("b.bin", &[1; 2000]);
    host.configure("[storage]\nmaxObjectSize = 1k");
    alice.push().fails().says("storage.maxObjectSize");
    host.configure("[storage]\nmaxSize = 1k");
    alice.push().fails().says("line 4: storage.maxSize: unknown key");
}

#[test]
fn migrate_export_fetches_the_objects_that_it_needs() {
    for client in CLIENTS {
        let host = Host::new();
        let sshd = host.sshd("");
        let alice = client(Person::with_account(&host, &sshd, "alice"));
        alice.start("server:~/repos/game");
        alice.commit("a.bin", b"old");
        alice.commit("a.bin", b"new");
        alice.push().ok();
        alice.clone_from("server:~/repos/game").ok();
        alice.git("lfs migrate export --yes --everything --include=*.bin").ok();
        assert_eq!(alice.git("show main^:a.bin").ok().out, "old");
    }
}
