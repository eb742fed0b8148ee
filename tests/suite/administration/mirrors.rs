//! A repository's way through a mirror or a clone to a new server, with `.lfsconfig`, expiries and bad pointers.

use super::*;

const URL: &str = "server:~/repos/game.git";

/// A server on which Alice has pushed two versions of `a.bin`, with a `.lfsconfig` that names that server.
fn source_with_lfsconfig(config: &str) -> (Host, [Daemon; 2], Person) {
    let source = Host::with(config);
    let (server, sshd) = (source.serve(""), source.sshd(""));
    let alice = Person::with_account(&source, &sshd, "alice");
    alice.start(URL);
    alice.git("config -f .lfsconfig lfs.url").arg(URL).ok();
    ["old", "new"].iter().for_each(|version| alice.commit("a.bin", version.as_bytes()));
    alice.push().ok();
    (source, [server, sshd], alice)
}

fn follow(person: &Person, page: &str, mark: &str, replacements: &[(&str, &str)]) -> std::process::Command {
    let recipe = replacements.iter().fold(documented(page, mark), |text, (from, to)| text.replace(from, to));
    let mut command = person.command("sh");
    command.args(["-ec", &recipe]).current_dir(&person.home);
    command
}

#[test]
fn with_s3_the_documented_restore_needs_no_server_and_keeps_the_expiries() {
    for (transfer, target) in [(true, Host::with("")), (false, Host::on_s3(""))] {
        let (source, servers, alice) =
            source_with_lfsconfig(&format!("[retention \"game\"]\nversions = 1\n[ssh]\ntransfer = {transfer}"));
        source.admin("expire game --grace 0s").ok().says("1 object");
        for _ in 0..2 {
            follow(&alice, "docs/recipes.md", "lfs-sync mirror", &[("git@HOST:art/game", URL)]).ok();
        }
        drop((servers, source.admin("repo delete game").ok()));

        target.command("cp").arg("-a").arg(alice.home.join("game.git")).arg(".").ok();
        target.admin("fsck ./game.git").ok().says("1 old version expired");
        target.sh(&documented("docs/recipes.md", "import art/game")).ok().says("1 LFS object; 1 old version expired");
        target.admin("fsck art/game").ok().says("1 old version expired");
        let mut wire = target.open("art/game", "download");
        wire.has(b"new");
        wire.get(b"old").is(410).says("by [retention \"game\"] versions = 1; to get");
    }
}

#[test]
fn a_mirror_asks_the_source_and_each_server_that_an_lfsconfig_names() {
    for transfer in [true, false] {
        let (source, _servers, alice) = source_with_lfsconfig(&format!("[ssh]\ntransfer = {transfer}"));
        source.admin("repo fork game sequel").ok();
        alice.git("remote add sequel server:~/repos/sequel.git").ok();
        alice.commit("a.bin", b"only in game");
        alice.git("push sequel main").ok();
        source.configure_more("[retention \"game\"]\nversions = 1");
        source.admin("expire game --grace 0s").ok().says("1 object");
        // Neither a mirror nor an import may use, or spoil, the store that all of her clones share.
        let shared = alice.home.join("shared");
        write(shared.join(object_path(b"new")), "new");
        alice.git("config --global lfs.storage").arg(&shared).ok();
        alice.git("lfs-sync mirror server:~/repos/sequel.git ../copy.git").ok();
        source.admin("fsck").arg(alice.home.join("copy.git")).ok().says("checked 3 objects");
        let mut import = source.admin("repo import restored");
        import
            .arg(alice.home.join("copy.git"))
            .env("GIT_CONFIG_GLOBAL", alice.home.join(".gitconfig"))
            .ok()
            .says("3 LFS objects");
        assert_eq!(
            (files(shared.join("objects")).len(), read(shared.join(object_path(b"new")))),
            (1, "new".to_owned())
        );
    }
}

#[test]
fn the_move_through_a_clone_and_the_hooks_advice_get_past_an_lfsconfig() {
    for client in CLIENTS {
        let (source, _servers, alice) = source_with_lfsconfig("");
        let alice = client(alice);
        let target = Host::with("");
        let sshd = target.sshd("");
        alice.authorize(&target, "");
        let url = |name: &str| format!("ssh://server:{}{}/{name}.git", sshd.port, target.root.display());
        target.sh("rm -r repos/game.git; git-lfs-host repo create game; git-lfs-host repo create second").ok();
        follow(&alice, "docs/moving.md", "lfs fetch --all", &[("OLD_URL", URL), ("NEW_URL", &url("game"))]).ok();
        target.admin("fsck game").ok().says("checked 2 objects");

        target.sh("rm -r repos/game.git").ok();
        alice.git("remote add second").arg(url("second")).ok();
        let refusal = alice.git("push second main").fails().says(".lfsconfig").err.replace("REMOTE", "second");
        let advice = refusal.split("run '").nth(1).unwrap().split("', then").next().unwrap();
        alice.command("sh").args(["-ec", advice]).ok();
        alice.git("push second main").ok();
        target.admin("fsck second").ok().says("checked 2 objects");
        source.admin("fsck game").ok();
    }
}

#[test]
fn a_pointer_with_a_wrong_size_or_a_corrupt_object_keeps_no_good_object_out() {
    let source = Host::with("");
    let (_server, sshd) = (source.serve(""), source.sshd(""));
    let alice = Person::with_account(&source, &sshd, "alice");
    [&b"good"[..], b"other"].iter().for_each(|object| drop(source.upload().put(object).is(200)));
    source.plant(&object_path(b"corrupt"), b"CORRUPT");
    let with_size = |size: &str| pointer(b"good").replace("size 4", size);
    let versions = [with_size("size 3"), with_size("size 9000000000000000000"), pointer(b"good"), with_size("size 5")];
    let absurd = pointer(b"absent").replace("size 6", &format!("size {}", i64::MAX));
    let versions = versions.into_iter().chain([pointer(b"corrupt"), absurd, pointer(b"other")]);
    let commits =
        versions.map(|text| vec![("a.bin".to_owned(), text), (".lfsconfig".to_owned(), "[broken".to_owned())]);
    source.import(&source.repo, &history("main", commits));

    for (url, transfer) in [(source.repo.to_str().unwrap(), true), (URL, true), (URL, false)] {
        source.configure_more(&format!("[ssh]\ntransfer = {transfer}"));
        let target = Host::with("");
        let mut import = target.admin(&format!("repo import new {url} --json"));
        let ran = import.env("GIT_CONFIG_GLOBAL", alice.home.join(".gitconfig")).fails();
        assert_eq!(
            (&ran.json()["objects"], ran.json()["missing"].as_array().unwrap().len()),
            (&2.into(), 5),
            "{}",
            ran.err
        );
        target.open("new", "download").has(b"good");
    }
}

/// Runs a command with a git that kills its caller and itself once `git SUBCOMMAND` has done part of its work.
fn kill_during(host: &Host, subcommand: &str, damage: &str, command: &str) {
    let body = format!(
        "PATH='{}'; case \" $* \" in *' {subcommand} '*) git \"$@\"; for last; do :; done; {damage}; kill -9 $PPID $$;; esac; exec git \"$@\"",
        search_path()
    );
    script(host.home.join("killing/git"), &body);
    assert_eq!(host.sh(&format!("PATH=$PWD/killing:$PATH exec {command}")).run().code, None, "it was not killed");
}

#[test]
fn a_mirror_or_an_import_that_is_killed_can_be_run_again() {
    let half_cloned =
        r#"echo 'ref: refs/heads/.invalid' >"$last/HEAD"; rm "$last/packed-refs"; touch "$last/packed-refs.lock""#;
    let host = Host::with("");
    host.upload().put(b"art").is(200);
    host.point_to("main", &[b"art"]);
    let steps = [
        ("clone", half_cloned),
        ("bundle create", "touch ../../refs.bundle.lock"),
        ("unbundle", "true"),
        ("update-ref", "touch refs/heads/main.lock HEAD.lock"),
    ];
    for (number, (subcommand, damage)) in steps.into_iter().enumerate() {
        let import = format!("git-lfs-host repo import new{number} repos/game.git");
        kill_during(&host, subcommand, damage, &import);
        // The source moves on, so a ref that was imported but not yet noted would look like somebody's push.
        host.import(&host.repo, &(history("main", [vec![]]) + "from refs/heads/main^0\n"));
        host.sh(&import).ok();
        assert_eq!(
            host.sh(&format!("git -C repos/new{number}.git show-ref --head")).ok().out,
            host.git("show-ref --head").ok().out
        );
    }
    host.admin("fsck --all").ok();

    let mirror = "git-lfs-sync mirror repos/game.git copy.git";
    kill_during(&host, "clone", half_cloned, mirror);
    host.sh(mirror).ok();
    host.git("branch -m main trunk").ok();
    host.sh(&format!("{mirror}; git -C copy.git rev-parse --verify HEAD; git-lfs-host fsck ./copy.git"))
        .ok()
        .says("checked 1 object");
}

#[test]
fn the_downloads_of_an_import_that_was_given_up_show_in_usage_and_gc_removes_them() {
    let host = Host::with("");
    host.point_to("main", &[]);
    kill_during(
        &host,
        "clone",
        r#"head -c 1048576 /dev/urandom >"$last/pack""#,
        "git-lfs-host repo import new repos/game.git",
    );
    let row = &host.admin("usage --json").ok().json()[0];
    assert!(row["name"] == "(unfinished imports)" && row["partial"].as_u64().unwrap() >= 1 << 20, "{row}");
    host.admin("gc --all").ok().says("(unfinished imports): kept 1.0");
    // A record that cannot be read does not stop the rest.
    write(host.root.join(".git-lfs-host/deleted/corrupt.json"), "{");
    host.admin("gc --all --grace 0s").fails().says("corrupt.json").says("removed").says("game: nothing to do");
    assert_eq!(files(host.root.join(".git-lfs-host")).len(), 1);
}

#[test]
fn a_source_that_has_lost_all_refs_empties_neither_a_mirror_nor_an_import() {
    let host = Host::with("");
    host.point_to("main", &[]);
    let (mirror, import) =
        ("git-lfs-sync mirror repos/game.git copy.git", "git-lfs-host repo import new repos/game.git");
    host.sh(&format!("{mirror}; {import}; git -C repos/game.git update-ref -d refs/heads/main")).ok();
    host.sh(mirror).fails().says("no refs at all");
    host.sh(&format!(
        "{import}; git -C copy.git rev-parse --verify main; git -C repos/new.git rev-parse --verify main"
    ))
    .ok();
}
