//! `restore --as`, of a repository whose `.lfsconfig` names the original.

use super::*;

#[test]
fn a_copy_says_that_its_clients_use_the_original_and_how_to_use_its_own_store() {
    let host = Host::with("[retention \"game\"]\nversions = 1");
    let sshd = host.sshd("");
    let alice = Person::with_account(&host, &sshd, "alice");
    let url = |name: &str| format!("server:{}", host.git_dir(name).display());
    alice.start(&url("game"));
    alice.commit(".lfsconfig", b"[lfs]\nurl = ssh://server/game.git\npushurl = ssh://server/game.git\n");
    alice.commit("a.bin", b"first");
    alice.commit("a.bin", b"second");
    alice.push().ok();
    let yesterday = host.back_up();
    alice.commit("a.bin", b"third");
    alice.push().ok();
    host.admin("expire game --grace 0s").ok().says("2 objects");

    let restore = |name: &str| host.with_backup(&format!("restore DIR game --snapshot {yesterday} --as {name}")).ok();
    let use_own_store = |ran: &Ran, name: &str| {
        let command = ran.err.split('\'').find_map(|part| part.strip_prefix("git clone")).unwrap();
        fs::remove_dir_all(&alice.work).and_then(|()| fs::create_dir(&alice.work)).unwrap();
        alice.git(&format!("clone {} .", command.replace("URL", &url(name)))).ok();
        alice.has("a.bin", b"second");
        alice.git("checkout -q HEAD~").ok();
        alice.has("a.bin", b"first");
        alice.git("lfs lock a.bin").ok();
        host.admin("locks list").arg(name).ok().says("a.bin");
    };

    // This may be a backup, for which nothing is added to another store.
    use_own_store(restore("old/game").says("in the store of game, which lacks 1 file of its"), "old/game");
    let ran = restore("copy");
    ran.says("download, upload and lock in the store of game")
        .says("added 1 object from the backup to the store of game");
    alice.clone_from(&url("copy")).ok();
    alice.has("a.bin", b"second");
    host.admin("fsck copy").ok().says("its own store has 1 object which that one lacks").says("-c lfs.url=URL");
    use_own_store(&ran, "copy");
    host.admin("locks list game").ok().lacks("a.bin");

    host.admin("repo delete game --force").ok();
    use_own_store(restore("orphan").says("in a store that this host does not have"), "orphan");
}

#[test]
fn the_lfsconfig_of_any_branch_counts_and_a_copy_without_one_gets_no_warning() {
    let host = in_use(Host::with(""));
    host.back_up();
    host.with_backup("restore DIR game --as plain").ok().lacks(".lfsconfig");
    host.commit_text("game", "topic", ".lfsconfig", "[lfs]\nurl = ssh://server/game.git\n");
    host.back_up();
    host.with_backup("restore DIR game --as copy").ok().says("lock in the store of game");
}

#[test]
fn a_copy_gets_the_objects_that_its_original_borrows_and_no_advice_that_would_fail() {
    let host = Host::with("");
    host.upload().put(b"addon").is(200);
    for (repo, url) in [("addon", "ssh://server/game.git"), ("hosted", "https://lfs.example.com/elsewhere")] {
        host.admin("repo create").arg(repo).ok();
        host.commit_text(repo, "main", ".lfsconfig", &format!("[lfs]\nurl = {url}\n"));
        host.commit_text(repo, "main", "a.bin", &pointer(repo.as_bytes()));
    }
    host.back_up();
    host.with_backup("restore DIR addon --as a").ok().says("-c lfs.url=URL");
    host.download_from("a").has(b"addon");
    host.with_backup("restore DIR hosted --as b").ok().says("this host does not have").lacks("lfs.url");
    flip_bit(&host.backed_up(b"addon"));
    host.with_backup("restore DIR addon --as c").fails().says("is corrupt");
}
