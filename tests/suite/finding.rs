//! From the path that a client sends to the repository, with git as the oracle.

use std::os::unix::fs::symlink;

use crate::support::*;

#[test]
fn a_path_leads_to_the_repository_that_git_finds() {
    let host = Host::new();
    host.sh("git config --global user.name a; git config --global user.email a@example.com
        for r in both.git only.git 'my art.git' twice.git.git; do git init -q --bare \"$r\"; done
        git init -q --bare --object-format=sha256 sha256.git
        git init -q both; git init -q deep.git; git init -q --separate-git-dir=apart.git gitfile
        git -C both commit -q --allow-empty -m x; git -C both worktree add -q ../linked
        ln -s only.git alias; mkdir plain; echo text > file")
        .ok();
    let absolute = format!("{}/only", host.home.display());
    let found =
        ["only", "only.git", "only.git/", "./only", "~/only", &absolute, "plain/../only", "alias", "my art", "both"];
    let more = ["both.git", "both/.git", "deep", "twice.git", "sha256", "gitfile", "gitfile/.git", "linked"];
    for (index, path) in found.iter().chain(&more).enumerate() {
        let mut transfer = host.command("git-lfs-transfer");
        Wire::open(transfer.args(path.split(' ')).arg("upload")).put(index.to_string().as_bytes()).is(200);
        // Mark the repository that took the object, and ask git whether that is the one at this path.
        let name = oid(index.to_string().as_bytes());
        let object = files(&host.home).into_iter().find(|file| file.ends_with(&name)).unwrap();
        let mut mark =
            host.sh(&format!("git --git-dir=. update-ref refs/{name} $(git --git-dir=. hash-object -w HEAD)"));
        mark.current_dir(object.ancestors().nth(5).unwrap()).ok();
        host.command("git").args(["upload-pack", "--advertise-refs", path]).ok().says(&name);
    }
    let before = tree(&host.home);
    for path in ["absent", "plain", "file", "only.git/objects", "both/sub", "~nobody-at-all/only"] {
        let cause = if path == "file" { "invalid gitfile" } else { "does not appear to be a git repository" };
        host.command("git").args(["upload-pack", "--advertise-refs", path]).fails().says(cause);
        host.transfer_at(path, "upload").fails().says("does not exist");
    }
    assert_eq!(tree(&host.home), before);
}

#[test]
fn the_home_folder_is_found_in_git_lfss_spelling_and_by_name() {
    let host = Host::new();
    host.upload().put(b"x").is(200);
    let real_home = host.sh(&format!("echo ~{}", account())).ok().out;
    let by_name = format!("/~{}/{}{}", account(), "../".repeat(real_home.split('/').count()), host.repo.display());
    for path in ["/~/repos/game", "repos/game", &by_name] {
        Wire::open(host.transfer_at(path, "download").current_dir("/")).has(b"x");
    }
}

#[test]
fn no_git_process_is_started() {
    let host = Host::new();
    let mut transfer = host.command(bin().join("git-lfs-transfer"));
    let mut wire = Wire::open(transfer.args(["repos/game", "upload"]).env("PATH", "/nonexistent"));
    wire.put(b"x").is(200);
    wire.lock("x").is(201);
}

#[test]
fn bad_arguments_are_named_and_none_is_an_option() {
    let host = Host::new();
    host.transfer("delete").fails().says("upload or download");
    host.command("git-lfs-transfer").arg("upload").fails().says("upload or download");
    for program in ["git-lfs-transfer", "git-lfs-authenticate"] {
        host.command(program).args(["--config", "x", "repos/game", "upload"]).fails().says("unexpected argument");
        host.command(program).args(["repos/game", "--config", "x", "upload"]).fails().says("does not exist");
        host.command(program).arg("--version").ok().says(env!("CARGO_PKG_VERSION"));
    }
}

#[test]
fn no_spelling_of_a_forbidden_repository_gets_in_or_shows_that_it_exists() {
    let host = Host::with("[repo \"open/**\"]\nwrite = @all\n[repo \"secret/plan\"]\nwrite = alice");
    let secret = host.init("repos/secret/plan.git", &[]);
    host.init("repos/open/game.git", &[]);
    host.init("repos/open/game.git/refs/heads/planted", &[]);
    host.sh("git init -q repos/open/site; git init -q --bare repos/open/site/pushed").ok();
    host.admin("repo create open/site/new").fails().says("inside another");
    let outside = host.init("outside.git", &[]);
    symlink(&secret, host.root.join("open/link.git")).unwrap();
    symlink(&outside, host.root.join("open/out.git")).unwrap();
    write(host.root.join("open/gitfile/.git"), format!("gitdir: {}\n", secret.display()));
    let absolute = secret.to_str().unwrap();
    let try_as = |user: &str, command: &str, path: &str| {
        let line = command.replace("PATH", path);
        host.command("git-lfs-shell").args(["--user", user, "-c", &line]).run()
    };
    let spellings = [
        "secret/plan",
        "/secret/plan.git/",
        "secret//plan.git",
        "./secret/./plan",
        "secret/plan.git/.",
        absolute,
        "~/repos/secret/plan",
        "/~/repos/secret/plan.git",
        "open/link",
        "open/gitfile",
    ];
    let nowhere = [
        "SECRET/plan",
        "secret/plan.git.git",
        "open/out",
        "open/site/pushed",
        "~/outside",
        outside.to_str().unwrap(),
        "/",
        "open/game.git/refs/heads/planted",
    ];
    for command in [
        "git-lfs-transfer PATH download",
        "git-lfs-authenticate PATH upload",
        "git-upload-pack 'PATH'",
        "git-receive-pack 'PATH'",
    ] {
        let absent = try_as("bob", command, "secret/absent");
        absent.says("does not exist");
        for path in spellings.iter().chain(&nowhere) {
            let ran = try_as("bob", command, path);
            assert_eq!(
                (ran.code, ran.out, ran.err),
                (Some(128), String::new(), absent.err.replace("secret/absent", path))
            );
        }
        for path in ["open/../secret/plan", "open/game.git/../../secret/plan.git", "../outside", "open/../absent"] {
            try_as("alice", command, path).says("'..'");
        }
    }
    for path in spellings {
        try_as("alice", "git-lfs-transfer PATH upload", path).says("version=1");
    }
}

#[test]
fn an_absolute_path_without_its_first_slash_is_tried_last_and_stays_confined() {
    let host = Host::new();
    let without_slash = |path: &std::path::Path| path.strip_prefix("/").unwrap().to_str().unwrap().to_owned();
    let game = without_slash(&host.repo);
    host.upload().put(b"x").is(200);
    Wire::open(&mut host.transfer_at(&game, "download")).has(b"x");

    host.configure("[repo \"**\"]\nread = alice");
    let as_user = |user: &str, path: &str| {
        let mut transfer = host.transfer_at(path, "download");
        transfer.env("LFS_HOST_USER", user);
        transfer
    };
    Wire::open(&mut as_user("alice", &game)).has(b"x");
    as_user("alice", &without_slash(&host.init("outside.git", &[]))).fails().says("does not exist");
    let absent = as_user("bob", &game.replace("game.git", "void.git")).fails();
    assert_eq!(as_user("bob", &game).fails().err, absent.err.replace("void.git", "game.git"));

    host.init(&format!("repos/{game}"), &[]);
    Wire::open(&mut as_user("alice", &game)).get(b"x").is(404);
}
