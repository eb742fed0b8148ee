//! Repositories that `repo create` would not have made.

use super::*;

#[test]
fn every_kind_of_ref_and_history_comes_back() {
    let host = in_use(Host::with(""));
    let script = r#"export GIT_AUTHOR_NAME=a GIT_COMMITTER_NAME=a EMAIL=a@example.com; cd repos
        git -C game.git config transfer.hideRefs refs/hidden
        git -C game.git update-ref refs/hidden/x $(git -C game.git commit-tree -m hidden main^{tree})
        git -C game.git update-ref "refs/heads/$(printf 'caf\351')" main~
        git -C game.git symbolic-ref refs/heads/master refs/heads/main
        git -C game.git tag -m note tree main^{tree}
        git -C game.git replace main~ refs/hidden/x
        git clone -q --bare --depth 1 "file://$PWD/game.git" a-shallow.git
        git clone -q --bare --shared game.git "my art/borrower é.git"
        git -C "my art/borrower é.git" update-ref --no-deref HEAD $(git -C game.git commit-tree -m detached main^{tree})
        for repo in a-shallow.git my*/*.git; do cp -a game.git/lfs "$repo"; done
        git init -q --bare --object-format=sha256 sha256.git"#;
    host.sh(script).ok();
    host.add_file("sha256", "main", "a.bin", b"sha256");
    host.back_up();
    host.with_backup("backup DIR --keep 0s").ok();
    host.with_backup("backup DIR --verify").ok();

    let new = Host::with("").emptied();
    new.with_backup_of(&host, "restore DIR").ok();
    assert_eq!(new.state(), host.state());
    let detached = |host: &Host| host.git_in("my art/borrower é", "rev-parse HEAD").ok().out;
    assert_eq!(detached(&new), detached(&host));
    fs::remove_dir_all(&host.root).unwrap();
    fs::remove_dir_all(host.backup_dir()).unwrap();
    new.names().iter().for_each(|name| drop(new.git_in(name, "fsck").ok()));
    new.git("rev-parse refs/heads/master").ok();
}

#[test]
fn a_reftable_comes_back_as_one() {
    let host = Host::with("").emptied();
    let version = host.command("git").arg("version").ok().out;
    let minor: u32 = version.split('.').nth(1).unwrap().parse().unwrap();
    let has_reftables = minor >= 46 || !version.contains(" 2.");
    // An older git can have no such repository, so there the same must hold for files.
    host.init("repos/game.git", if has_reftables { &["--ref-format=reftable"] } else { &[] });
    let host = in_use(host);
    host.back_up();
    host.with_backup("restore DIR game --as copy").ok();
    let [old, new] = ["game", "copy"].map(|repo| host.state_of(repo));
    assert_eq!([&new["refs"], &new["head"], &new["checked"]], [&old["refs"], &old["head"], &old["checked"]]);
    assert_eq!(host.git_dir("copy").join("reftable").exists(), has_reftables);
}

#[test]
fn links_come_back_as_links_and_a_hook_whose_target_is_gone_as_a_file() {
    let host = in_use(Host::with(""));
    script(host.home.join("shared/update"), "exit 1");
    let script = "cd repos; git-lfs-host repo create twin; ln -s ../game.git/lfs twin.git/lfs; ln -s game.git alias.git
        git-lfs-host repo fork game far; mv far.git/lfs ~/disk; ln -s ~/disk far.git/lfs
        ln -s ~/shared/update game.git/hooks/update; rm -r far.git/hooks; ln -s ~/shared far.git/hooks";
    host.sh(script).ok();
    host.back_up();
    let (state, is_link) = (host.state(), |host: &Host, path: &str| host.root.join(path).is_symlink());

    // The other disk is in use, so this restore must stay away from it.
    let (beside, before) = (Host::with("").emptied(), contents(&host.home.join("disk")));
    beside.with_backup_of(&host, "restore DIR").ok().says("so it becomes a directory");
    assert_eq!(beside.state(), state);
    assert!(
        is_link(&beside, "alias.git") && is_link(&beside, "game.git/hooks/update") && !is_link(&beside, "far.git/lfs")
    );
    assert_eq!(beside.root.join("twin.git/lfs").canonicalize().unwrap(), beside.repo.join("lfs"));
    assert!(contents(&host.home.join("disk")) == before);

    let host = host.emptied();
    host.sh("rm -r shared disk/*").ok();
    host.with_backup("restore DIR").ok();
    assert_eq!(host.state(), state);
    assert!(
        is_link(&host, "far.git/lfs") && !is_link(&host, "game.git/hooks/update") && !is_link(&host, "far.git/hooks")
    );
    assert_eq!(host.command(host.repo.join("hooks/update")).run().code, Some(1));
}

#[test]
fn a_home_directory_without_a_configuration_can_hold_its_own_backup() {
    let host = Host::new();
    host.point_to("main", &[b"a"]);
    host.upload().put(b"a").is(200);
    host.sh("git clone -q repos/game.git work; cp -a repos/game.git/lfs work/.git").ok();
    host.admin("backup backup").ok();
    assert_eq!(host.names(), ["repos/game", "work"]);
    host.sh("rm -r repos work").ok();
    host.admin("restore backup").ok().says("reset --hard");
    host.sh("git -C work reset --hard; test -f work/0.bin").ok();
    host.download().has(b"a");
    assert!(!host.config_file().exists());
}
