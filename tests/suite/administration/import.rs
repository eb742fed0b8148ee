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
    import("art/new", "server:~/absent.git").fails().says("does not appear to be a git repository");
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

/// A source in `repos/game.git` with the commits `one`, `two` and `three` in a row, and `other` beside them, as tags.
fn with_history() -> Host {
    let host = Host::with("");
    for (name, parent) in [("one", None), ("two", Some("one")), ("three", Some("two")), ("other", Some("one"))] {
        host.upload().put(name.as_bytes()).is(200);
        let stream = history("main", [vec![("a.bin".to_owned(), pointer(name.as_bytes()))]]);
        let from = parent.map(|parent| format!("data 0\nfrom refs/tags/{parent}^0\n")).unwrap_or("data 0\n".to_owned());
        host.import(&host.repo, &stream.replace("heads/main", &format!("tags/{name}")).replace("data 0\n", &from));
    }
    host
}

/// Sets each `REF=TAG`, and deletes each `REF=`.
fn set_refs(host: &Host, repo: &str, changes: &str) {
    for (name, tag) in changes.split(' ').filter_map(|change| change.split_once('=')) {
        let words = if tag.is_empty() { format!("-d refs/{name}") } else { format!("refs/{name} refs/tags/{tag}") };
        host.sh(&format!("git -C repos/{repo}.git update-ref {words}")).ok();
    }
}

fn refs_of(host: &Host, repo: &str) -> String {
    let list = "for-each-ref --format='%(refname:lstrip=1) %(objectname)' refs/heads refs/pull";
    let name = "while read -r ref id; do printf '%s ' \"$ref=$(git tag --points-at $id)\"; done";
    host.sh(&format!("cd repos/{repo}.git; git {list} | {name}")).ok().out.trim().to_owned()
}

#[test]
fn a_second_import_follows_the_source_for_exactly_the_refs_that_nobody_has_touched_here() {
    let host = with_history();
    let all = ["main", "deleted", "rewound", "rewritten", "dropped", "both", "a"]
        .map(|name| format!("heads/{name}=two"))
        .join(" ");
    set_refs(&host, "game", &format!("{all} pull/1/merge=two"));
    let import = || host.admin("repo import new repos/game.git");
    import().ok();
    set_refs(&host, "new", "heads/deleted= heads/rewound=one heads/own=one");
    set_refs(
        &host,
        "game",
        "heads/main=three heads/rewritten=other heads/dropped= pull/1/merge=other heads/a= heads/a/b=one",
    );
    for _ in 0..2 {
        import().ok().says("changed here: refs/heads/deleted").says("changed here: refs/heads/rewound");
        let expected = "heads/a/b=one heads/both=two heads/main=three heads/own=one heads/rewound=one heads/rewritten=other pull/1/merge=other";
        assert_eq!(refs_of(&host, "new"), expected);
    }

    set_refs(&host, "new", "heads/both=other");
    set_refs(&host, "game", "heads/both=three heads/deleted=three heads/own/x=one heads/main=other heads/later=one");
    let conflicts = import().arg("--json").fails().json()["conflicts"].clone();
    assert_eq!(
        Vec::from_iter(conflicts.as_object().unwrap().keys()),
        ["refs/heads/both", "refs/heads/deleted", "refs/heads/own/x"]
    );
    refs_of(&host, "new").says("heads/both=other heads/later=one heads/main=other").lacks("deleted");
    set_refs(&host, "new", "heads/both=three heads/deleted=three heads/own=");
    import().ok();
    set_refs(&host, "game", "heads/both=one");
    import().ok();
    refs_of(&host, "new").says("heads/both=one");
}

#[test]
fn a_repository_that_an_earlier_release_imported_moves_forward_and_keeps_what_was_done_here() {
    let host = with_history();
    set_refs(&host, "game", "heads/main=two heads/deleted=two heads/rewound=two");
    let three = host.git("rev-parse three").ok().out;
    host.git("tag -d three").ok();
    host.admin("repo import new repos/game.git").ok();
    host.sh("rm repos/new.git/lfs/host/imported-refs").ok();
    host.sh("cd repos/new.git; git push -qf . :deleted one:refs/heads/rewound").ok();
    host.git("tag three").arg(three.trim()).ok();
    set_refs(&host, "game", "heads/main=three heads/later=two");
    host.admin("repo import new repos/game.git").ok();
    assert_eq!(refs_of(&host, "new"), "heads/later=two heads/main=three heads/rewound=one");
}

#[test]
fn a_second_import_does_not_bring_back_what_has_expired_here_unless_a_tip_needs_it() {
    let host = with_history();
    set_refs(&host, "game", "heads/main=three tags/one= tags/two=");
    host.configure("[retention \"new\"]\nversions = 1");
    for command in ["repo import new repos/game.git", "expire new --grace 0s", "gc new --grace 0s"] {
        host.admin(command).ok();
    }
    host.git("tag wanted main~").ok();
    host.admin("repo import new repos/game.git").ok().says("3 LFS objects; 1 old version expired");
    host.admin("fsck new").ok().says("checked 3 objects");
}

#[test]
fn new_credentials_in_the_url_are_the_same_source_and_are_never_shown() {
    let host = with_history();
    // git takes each of these URLs to the directory, so no server is needed.
    for login in ["old-secret@", "me:new-secret@", ""] {
        host.sh(&format!("git config --global --add url.$PWD/repos/.insteadOf https://{login}forge.invalid/")).ok();
    }
    for url in ["https://old-secret@forge.invalid/game.git", "https://me:new-secret@forge.invalid/game.git/"] {
        host.admin(&format!("repo import new {url}")).ok().lacks("secret");
        host.sh(&format!("git-lfs-sync mirror {url} copy.git")).ok().lacks("secret");
    }
    host.sh("git-lfs-sync mirror https://forge.invalid/other.git copy.git")
        .fails()
        .says("is a mirror of")
        .lacks("secret");
    let refusal = host.admin("repo import new repos/game.git").fails();
    host.sh(refusal.says("not imported from this URL").err.split('\'').nth(1).unwrap()).ok();
    host.admin("repo import new repos/game.git").ok();
}

#[test]
fn the_source_that_an_earlier_release_recorded_with_its_token_is_recognized_and_then_takes_a_new_one() {
    let host = with_history();
    let [old, new] = ["old", "new"].map(|token| {
        host.sh(&format!("git config --global --add url.$PWD/repos/.insteadOf https://{token}@forge.invalid/")).ok();
        format!("https://{token}@forge.invalid/game.git")
    });
    host.admin(&format!("repo import copy {old}")).ok();
    host.sh(&format!("git -C repos/copy.git config lfs-host.importedFrom {}", oid(old.as_bytes()))).ok();
    host.admin(&format!("repo import copy {new}")).fails().says("not imported from this URL");
    host.admin(&format!("repo import copy {old}")).ok();
    host.admin(&format!("repo import copy {new}")).ok();
}
