//! Every kind of shell in front of our server, and another server.

use super::*;
use crate::shared_account::{follow, gitolite};

/// The writer pushes two versions, and the reader gets both and may push nothing.
fn push_clone_and_pull(writer: &Person, reader: &Person, url: &str) {
    let first = bytes(1, 2 << 20);
    writer.start(url);
    writer.sync("install").ok();
    (0..120).for_each(|n| write(writer.work.join(format!("{n}.bin")), bytes(100 + n, 1000)));
    writer.commit("a.bin", &first);
    writer.push().ok().says("Uploaded 121 LFS objects");
    reader.sync(&format!("clone {url} .")).ok().says("Downloaded 121 LFS objects");
    writer.commit("a.bin", &edited(2, &first));
    writer.push().ok().says("Uploaded 1 LFS object");
    reader.git("pull").ok();
    reader.has("a.bin", &edited(2, &first));
    reader.is_clean();
}

fn may_not_push(reader: &Person) {
    reader.commit("mine.bin", b"mine");
    reader.sync("push").fails().says("may read");
}

#[test]
fn it_works_under_git_lfs_shell() {
    let host = Host::with("[repo \"game\"]\nwrite = alice\nread = bob");
    let sshd = host.sshd("");
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| {
        let person = Person::new(&host, name).via(&sshd);
        host.admin("user add").arg(name).arg(person.key_file()).ok();
        person
    });
    write(host.authorized_keys(), host.admin("authorized-keys").ok().out);
    push_clone_and_pull(&alice, &bob, "server:game");
    may_not_push(&bob);
    carol.start("server:game");
    carol.commit("c.bin", b"c");
    carol.sync("push").fails().says("does not exist");
    assert_eq!(host.objects().len(), 122);
}

#[test]
fn it_works_under_gitolite() {
    let (host, [_, bob, _, contrib, reader, _]) = gitolite();
    let sshd = host.sshd("");
    let [bob, contrib, reader] = [bob, contrib, reader].map(|person| person.via(&sshd));
    push_clone_and_pull(&bob, &reader, "server:game");
    may_not_push(&reader);
    contrib.sync("clone server:game .").ok();
    contrib.commit("c.bin", b"c");
    contrib.push().fails().says("may not write to 'refs/heads/main'");
    contrib.git("push origin HEAD:refs/heads/contrib").ok();
    assert!(host.object_file(b"c").exists());
}

#[test]
fn it_works_under_git_shell() {
    let host = Host::new();
    follow(&host, "docs/hosting.md", "git-shell-commands");
    let scene = Scene::on(host, "ForceCommand git shell -c \"$SSH_ORIGINAL_COMMAND\"");
    push_clone_and_pull(&scene.alice, &scene.person("bob"), URL);
}

#[test]
fn it_works_under_a_forges_shell() {
    let host = Host::with("");
    follow(&host, "docs/forges.md", "forge-rights");
    let sshd = host.sshd("");
    let [alice, bob] = ["alice", "bob"].map(|name| Person::behind_forge(&host, &sshd, name));
    push_clone_and_pull(&alice, &bob, "server:game.git");
    may_not_push(&bob);
}

#[test]
fn it_works_against_scutiger() {
    let peer = std::env::var("TEST_SCUTIGER").expect("contrib/test sets TEST_SCUTIGER");
    let scene = Scene::on(Host::new(), &format!("ForceCommand PATH={peer}:$PATH; eval \"$SSH_ORIGINAL_COMMAND\""));
    push_clone_and_pull(&scene.alice, &scene.person("bob"), URL);
    assert_eq!(oids_in(&scene.host.repo), scene.alice.oids());
    assert!(!scene.host.repo.join("lfs/host").exists(), "our server has run");
}

#[test]
fn a_server_that_offers_only_http_gets_git_lfs() {
    let host = Host::with("");
    let _server = host.serve("");
    let refusing =
        "ForceCommand case $SSH_ORIGINAL_COMMAND in git-lfs-transfer*) exit 127;; esac; eval \"$SSH_ORIGINAL_COMMAND\"";
    let scene = Scene::on(host, refusing);
    scene.alice.commit("a.bin", b"a");
    scene.alice.sync_push().lacks("git-lfs-transfer").lacks("on the wire");
    let bob = scene.person("bob").with_newer_git_lfs().with_ssh_variable();
    // One login for git and to try pure SSH, and one to authenticate.
    assert_eq!(scene.relay.during(|| bob.sync(&format!("clone {URL} .")).ok()).connections, 2);
    bob.has("a.bin", b"a");
    bob.commit("b.bin", b"b");
    bob.git("-c lfs.sshtransfer=always push").fails().says("does not offer Git LFS over pure SSH");
    bob.git("push").ok();
}

/// Gitea and GitLab keep no state between requests, and need `id=` and `token=` back in each one about an object.
#[test]
fn another_server_gets_only_the_requests_that_git_lfs_sends() {
    let host = Host::new();
    // This makes ours look foreign. It hides the extensions, and adds credentials to each action.
    let disguise = r#"tee -a ~/requests | eval "$SSH_ORIGINAL_COMMAND" | perl -e '$| = 1;
        while (read(STDIN, $length, 4)) {
            $line = ""; read(STDIN, $line, hex($length) - 4) if hex($length) > 4;
            next if $line =~ /^(compression=zstd|delta=fastcdc|resume|ranges=\w+)$/;
            $length = sprintf("%04x", length($line) + 4) if $line =~ s/^(\w{64} \d+ (up|down)load)$/$1 id=I token=T/;
            print $length, $line }'"#;
    script(host.home.join("disguise"), disguise);
    let only_lfs =
        "ForceCommand case $SSH_ORIGINAL_COMMAND in git-lfs-*) exec ~/disguise;; esac; eval \"$SSH_ORIGINAL_COMMAND\"";
    let scene = Scene::on(host, only_lfs);
    push_clone_and_pull(&scene.alice, &scene.person("bob"), URL);

    let requests = String::from_utf8_lossy(&std::fs::read(scene.host.home.join("requests")).unwrap()).into_owned();
    for extension in ["offset=", "compression=", "delta=", "resume=", "list-chunks"] {
        assert!(!requests.contains(extension), "{extension}");
    }
    for command in ["put-object ", "verify-object ", "get-object "] {
        let heads: Vec<&str> =
            requests.split(command).skip(1).map(|rest| &rest[..rest.floor_char_boundary(110)]).collect();
        assert_eq!(heads.len(), 122, "{command}");
        heads.iter().for_each(|head| _ = head.says("id=I\n").says("token=T\n"));
    }
}
