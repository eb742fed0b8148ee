//! `repo import`, from an SSH server and from an HTTP one.

use super::*;

fn import_from(source_config: &str, target: &Host) {
    let source = Host::with(source_config);
    let (_server, sshd) = (source.serve(""), source.sshd(""));
    let (alice, url) = (Person::with_account(&source, &sshd, "alice"), "server:~/repos/game.git");
    alice.start(url);
    for (branch, versions) in [("trunk", ["old", "new"]), ("side", ["lost", "corrupt"]), ("other", ["x", "y"])] {
        alice.git(&format!("checkout -qb {branch}")).ok();
        versions.iter().for_each(|version| alice.commit("a.bin", version.as_bytes()));
        alice.push().ok();
    }
    source.git("symbolic-ref HEAD refs/heads/trunk").ok();
    source.git("update-ref refs/pull/1/head side").ok();
    source
        .sh(&format!("rm {} {}", source.object_file(b"lost").display(), source.object_file(b"corrupt").display()))
        .ok();
    source.plant(&object_path(b"corrupt"), b"CORRUPT");

    let import = |name: &str, url: &str| {
        let mut command = target.admin(&format!("repo import {name} {url}"));
        command.env("GIT_CONFIG_GLOBAL", alice.home.join(".gitconfig")).env("XDG_RUNTIME_DIR", alice.temporary.path());
        command
    };
    import("game", url).fails().says("exists already");
    import("art/new", "server:~/absent.git").fails();
    assert_eq!(target.admin("repo list").ok().out, "game\n");

    let first = import("art/new", url).fails();
    let missing: Vec<&str> = first.out.lines().filter(|line| line.starts_with("missing: ")).collect();
    assert_eq!(missing, ["lost", "corrupt"].map(|object| format!("missing: {} a.bin", oid(object.as_bytes()))));
    let git = |words: &str| target.sh(&format!("git -C repos/art/new.git {words}")).ok().out;
    assert_eq!(git("show-ref --head"), source.git("show-ref --head").ok().out);
    assert!(target.root.join("art/new.git/hooks/pre-receive").exists());

    // The source gets its objects back and moves on, and here a branch gets ahead of it.
    for object in [&b"lost"[..], b"corrupt"] {
        source.plant(&object_path(object), object);
    }
    std::fs::remove_file(source.object_file(b"old")).unwrap();
    alice.commit("a.bin", b"z");
    alice.push().ok();
    git("branch -f side other");
    let ahead = git("rev-parse side");
    assert_eq!(import("art/new", url).arg("--json").ok().json()["objects"], 7);
    assert_eq!((git("rev-parse side"), git("rev-parse other")), (ahead, source.git("rev-parse other").ok().out));
    target.admin("fsck art/new").ok();
    target.open("art/new", "download").has(b"old");
    assert!(files(target.root.join(".git-lfs-host")).is_empty());
}

#[test]
fn from_ssh_to_the_disk() {
    import_from("", &Host::with(""));
}

#[test]
fn from_http_to_s3() {
    import_from("[ssh]\ntransfer = false", &Host::on_s3(""));
}

#[test]
fn root_with_a_strict_umask_imports_a_sha256_repository_for_the_roots_owner() {
    let host = Host::with("");
    host.sh("git init -q --object-format=sha256 work; cd work; git lfs install --local; git lfs track '*.bin'
             echo art >a.bin; git add .; git -c user.name=a -c user.email=a@b commit -qm a
             cd ..; chmod a+rx .; chown -R 60001:60000 repos")
        .ok();
    for source in ["work", "./work/"] {
        host.sh(&format!("umask 077; git-lfs-host repo import new {source}"))
            .ok()
            .says("1 ref of the source, and 1 LFS object");
    }
    host.admin("fsck new").ok().says("checked 1 object");
    assert_eq!(host.sh("find repos ! -user 60001").ok().out, "");
}
