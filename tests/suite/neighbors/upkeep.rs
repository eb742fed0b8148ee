//! What gc, expire and usage keep for other repositories.

use serde_json::json;

use super::*;

#[test]
fn a_pinned_commit_is_a_tip_also_through_nested_submodules() {
    for mut studio in studios(ONE_VERSION) {
        let [_, texture, _] = studio.versions("textures", None, ["t1", "t2", "t3"]);
        let [first] = studio.versions("assets", None, ["a1"]);
        let pinned = studio.work("assets", Some(first), |commit| {
            commit.files.insert("a.bin", "a2".into());
            commit.submodule = Some(("textures".into(), texture));
        });
        let later = studio.work("assets", Some(pinned), |commit| commit.submodule = None);
        studio.versions("assets", Some(later), ["a3"]);
        let tip = studio.work("game", None, |commit| commit.submodule = Some(("assets".into(), pinned)));
        assert_eq!(studio.host.admin("usage assets --grace 0s --json").ok().json()[0]["current"], 4);

        studio.clean("--all");
        studio.clone_gives("game", tip);
        assert_eq!([studio.status("assets", "a1"), studio.status("textures", "t1")], [410; 2]);

        studio.host.admin("repo delete game").ok();
        studio.clean("assets textures");
        studio.host.admin("repo restore game").ok();
        studio.clone_gives("game", tip);

        studio.work("game", Some(tip), |commit| commit.submodule = None);
        studio.clean("--all");
        assert_eq!([studio.status("assets", "a2"), studio.status("textures", "t2")], [410; 2]);
    }
}

#[test]
fn a_fork_whose_lfsconfig_names_the_original_keeps_its_tips_there_although_it_has_copies() {
    for mut studio in studios(ONE_VERSION) {
        let start = studio.work("game", None, |commit| commit.lfs = Some("game".into()));
        let [_, forked] = studio.versions("game", Some(start), ["v1", "v2"]);
        studio.host.admin("repo fork game fork").ok();
        studio.versions("game", Some(forked), ["v3", "v4"]);
        studio.clean("--all");
        studio.clone_gives("fork", forked);
        assert_eq!(["v1", "v3"].map(|content| studio.status("game", content)), [410; 2]);
        assert!(studio.host.stored("host/trash").is_empty());
    }
}

#[test]
fn gc_keeps_the_whole_history_of_whoever_names_or_links_to_a_store_and_expire_only_its_tips() {
    for is_link in [false, true] {
        let mut studio = Studio::new(Host::with("[retention \"game\"]\nversions = 1"));
        let start = studio.work("game", None, |commit| commit.lfs = (!is_link).then(|| "game".into()));
        studio.versions("game", Some(start), ["v1", "v2", "v3"]);
        studio.host.admin("repo fork game other").ok();
        if is_link {
            studio.host.sh("rm -r repos/other.git/lfs; ln -s $PWD/repos/game.git/lfs repos/other.git").ok();
        }
        studio.host.sh("git -C repos/other.git branch -f main main~").ok();
        studio.host.admin("expire game --grace 0s").ok().says("1 object");
        assert_eq!(["v1", "v2"].map(|content| studio.status("game", content)), [410, 200]);
        studio.host.admin("gc game --restore").ok();

        studio.versions("game", None, ["rewritten"]);
        studio.host.sh("for repo in game other; do git -C repos/$repo.git gc -q --prune=now; done").ok();
        let usage = &studio.host.admin("usage game --json").ok().json()[0];
        assert_eq!([&usage["current"], &usage["history"], &usage["unreferenced"]], [&json!(11), &json!(2), &json!(2)]);
        studio
            .host
            .admin("gc game --grace 0s")
            .ok()
            .says("2 objects (4 B) that no ref here leads to, but that other needs");
        assert_eq!(["v1", "v2", "v3"].map(|content| studio.status("game", content)), [200, 200, 404]);
    }
}

#[test]
fn a_deleted_repository_keeps_what_it_needs_until_it_is_purged() {
    for mut studio in studios("") {
        studio.versions("game", None, ["own"]);
        let start = studio.work("sequel", None, |commit| commit.lfs = Some("game".into()));
        let [tip] = studio.versions("sequel", Some(start), ["borrowed"]);
        studio.host.admin("repo delete sequel").ok();
        studio.clean("game");
        studio.host.admin("gc game").ok().says("sequel (deleted) needs");
        studio.host.admin("repo restore sequel").ok();
        studio.clone_gives("sequel", tip);

        studio.host.admin("repo delete sequel").ok();
        studio.clean("--all");
        assert_eq!(studio.host.stored("objects").len(), 1);
    }
}

#[test]
fn a_blobless_clone_beside_it_does_not_stop_gc() {
    let mut studio = Studio::new(Host::with(""));
    studio.versions("game", None, ["v1"]);
    studio.host.upload().put(b"junk").is(200);
    studio.host.git("config uploadpack.allowFilter true").ok();
    studio.host.sh("git clone -q --bare --filter=blob:none file://$PWD/repos/game.git repos/partial.git").ok();
    assert_eq!(studio.host.report("gc --grace 0s")["trashed"]["objects"], 1);
}

#[test]
fn the_number_of_git_processes_grows_with_the_host_and_not_with_its_square_or_with_the_refs() {
    let count = |repos: usize, tags: usize| {
        let mut studio = Studio::new(Host::with("[retention \"**\"]\nversions = 1\nage = 1s\ndeleted = 1d"));
        let [pinned, _] = studio.versions("assets", None, ["a1", "a2"]);
        let start = studio.work("game", None, |commit| {
            (commit.lfs, commit.submodule) = (Some("game".into()), Some(("assets".into(), pinned)))
        });
        let [_, _, tip] = studio.versions("game", Some(start), ["v1", "v2", "v3"]);
        for tag in 0..tags {
            let commit = studio.commit(Some(tip), |_| {});
            studio.push("game", Some(commit), &format!("tags/{tag}")).ok();
        }
        let host = studio.host;
        host.sh(&format!("for n in $(seq {}); do cp -a repos/game.git repos/$n.git; done", repos - 1)).ok();
        script(host.home.join("counting/git"), &format!("echo >>~/calls\nPATH='{}' exec git \"$@\"", search_path()));
        for command in ["expire --all --grace 0s --dry-run", "usage", "gc --all --grace 0s"] {
            host.admin(command).env("PATH", format!("{}/counting:{}", host.home.display(), search_path())).ok();
        }
        read(host.home.join("calls")).len()
    };
    let [two, four, six] = [2, 4, 6].map(|repos| count(repos, 2));
    assert_eq!((six - four, count(2, 12)), (four - two, two));
}

#[test]
fn without_a_root_a_url_may_start_in_a_directory_below_the_home() {
    let mut studio = Studio::new(Host::with(""));
    let [v1] = studio.versions("game", None, ["v1"]);
    studio.host.admin("repo fork game fork").ok();
    let lfsconfig = vec![(".lfsconfig".to_owned(), "[lfs]\nurl = ssh://host/game\n".to_owned())];
    let stream = history("main", [lfsconfig]).replace("data 0\n", "data 0\nfrom refs/heads/main^0\n");
    studio.host.import(&studio.host.root.join("fork.git"), &stream);
    studio.versions("game", Some(v1), ["v2"]);
    write(studio.host.config_file(), ONE_VERSION);
    studio.host.admin("expire --all --grace 0s").ok().says("repos/game: nothing to expire");
}

#[test]
fn fsck_looks_in_the_store_that_clients_use_except_for_a_backup() {
    let mut studio = Studio::new(Host::with(""));
    let start = studio.work("sequel", None, |commit| commit.lfs = Some("game".into()));
    let [_, tip] = studio.versions("sequel", Some(start), ["v1", "v2"]);
    let host = &studio.host;
    host.admin("fsck sequel").ok().says("sends clients to game");
    host.sh("cp -a repos/sequel.git backup.git; mkdir repos/old; cp -a backup.git repos/old/game.git").ok();
    for backup in ["./backup.git", "old/game"] {
        host.admin(&format!("fsck {backup}")).fails().says("2 faults");
    }

    studio.upload("sequel", &[tip]);
    std::fs::remove_file(host.object_file(b"v2")).unwrap();
    host.admin("fsck sequel")
        .fails()
        .says(&format!("missing {}", oid(b"v2")))
        .says("'git lfs push --object-id")
        .says("1 fault");
}
