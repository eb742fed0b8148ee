//! Pushes whose commits need the objects of another repository.

use super::*;

#[test]
fn a_push_that_pins_or_tags_an_old_commit_gets_its_objects_back_in_the_other_store_or_is_refused() {
    for mut studio in studios("[retention \"game\"]\nversions = 1") {
        let start = studio.work("game", None, |commit| commit.lfs = Some("game".into()));
        let [v1, v2, v3, _] = studio.versions("game", Some(start), ["v1", "v2", "v3", "v4"]);
        studio.host.admin("repo fork game fork").ok();
        studio.host.admin("repo create film").ok();
        studio.host.admin("expire game --grace 0s").ok().says("3 objects");
        let [pins_v1, pins_v3] =
            [v1, v3].map(|pinned| studio.commit(None, |commit| commit.submodule = Some(("game".into(), pinned))));

        studio.push("film", Some(pins_v1), "heads/main").ok();
        studio.push("fork", Some(v2), "tags/old").ok();
        assert_eq!(["v1", "v2", "v3"].map(|content| studio.status("game", content)), [200, 200, 410]);

        studio.clean("game");
        studio.push("film", Some(pins_v3), "heads/other").fails().says("in the submodule game, 'a.bin' needs");
        studio.push("fork", Some(v3), "tags/other").fails().says("'a.bin' needs").says("expired on");
        studio.clone_gives("film", pins_v1);
    }
}

#[test]
fn gc_takes_an_expired_object_out_of_the_trash_for_a_pin_that_came_past_the_hooks() {
    let mut studio = Studio::new(Host::with(ONE_VERSION));
    let [old, _] = studio.versions("game", None, ["v1", "v2"]);
    studio.host.admin("expire game --grace 0s").ok();
    studio.host.init("repos/film.git", &[]);
    let tip = studio.commit(None, |commit| commit.submodule = Some(("game".into(), old)));
    studio.push("film", Some(tip), "heads/main").ok();
    studio.host.admin("gc game --grace 0s").ok().says("brought back");
    studio.clone_gives("film", tip);
}

#[test]
fn a_push_learns_nothing_about_a_store_that_the_pusher_may_not_read() {
    let mut studio = Studio::new(Host::with(""));
    let [secret] = studio.versions("game", None, ["secret"]);
    studio.host.admin("repo create own").ok();
    studio.host.configure("[repo \"own\"]\nwrite = @all\n[repo \"game\"]\nread = alice");
    let commit = studio.commit(Some(secret), |commit| commit.lfs = Some("game".into()));
    studio.push("own", Some(commit), "heads/main").env("LFS_HOST_USER", "bob").fails().says("which the server lacks");
    studio.push("own", Some(commit), "heads/main").env("LFS_HOST_USER", "alice").ok();
}

#[test]
fn a_pinned_commit_without_an_lfsconfig_is_served_by_the_store_of_the_default_branch() {
    let mut studio = Studio::new(Host::with(ONE_VERSION));
    let [old, new] = studio.versions("game", None, ["v1", "v2"]);
    studio.host.admin("repo fork game assets").ok();
    studio.work("assets", Some(new), |commit| commit.lfs = Some("game".into()));
    studio.host.admin("expire --all --grace 0s").ok();
    let tip = studio.work("film", None, |commit| commit.submodule = Some(("assets".into(), old)));
    studio.clone_gives("film", tip);
}

#[test]
fn removing_an_lfsconfig_is_refused_until_the_files_have_followed() {
    for (mut studio, client) in studios("").zip(CLIENTS) {
        let start = studio.work("sequel", None, |commit| commit.lfs = Some("game".into()));
        let [tip] = studio.versions("sequel", Some(start), ["borrowed"]);
        let sshd = studio.host.sshd("");
        let alice = client(Person::with_account(&studio.host, &sshd, "alice"));
        alice.clone_from(&studio.url("sequel")).ok();
        alice.git("rm -q .lfsconfig").ok();
        alice.git("commit -qm independent").ok();
        let refusal =
            alice.push().fails().says(&oid(b"borrowed")).says(".lfsconfig").err.replace("OID...", &oid(b"borrowed"));
        alice.follow(refusal.lines().find(|line| line.contains("upload them")).unwrap());
        alice.push().ok();
        studio.host.admin("repo delete game").ok();
        studio.clone_gives("sequel", tip);
    }
}

#[test]
fn no_merge_or_new_lfsconfig_leaves_files_behind_but_a_lost_file_is_no_obstacle() {
    let mut studio = Studio::new(Host::with(""));
    let start = studio.work("sequel", None, |commit| commit.lfs = Some("game".into()));
    let [feature] = studio.versions("sequel", Some(start), ["borrowed"]);
    studio.push("sequel", Some(feature), "heads/feature").ok();
    let independent = studio.work("sequel", Some(start), |commit| commit.lfs = None);
    let merged = studio.commit(Some(feature), |commit| commit.lfs = None);
    let [first, second, merged] = [independent, feature, merged].map(|commit| &studio.commits[commit].id);
    let mut merge = studio.host.sh(&format!(
        "cd client.git; export GIT_AUTHOR_NAME=a GIT_COMMITTER_NAME=a EMAIL=a@example.com
        git push -q ../repos/sequel.git $(git commit-tree -m merge -p {first} -p {second} {merged}^{{tree}}):main"
    ));
    merge.fails().says(&oid(b"borrowed")).says(".lfsconfig");

    let [own] = studio.versions("film", None, ["own"]);
    let moved = studio.commit(Some(own), |commit| commit.lfs = Some("game".into()));
    studio.push("film", Some(moved), "heads/main").fails().says(&oid(b"own"));
    studio.host.sh("rm -r repos/film.git/lfs/objects").ok();
    studio.push("film", Some(moved), "heads/main").ok();
}

#[test]
fn a_submodule_on_another_server_is_not_refused_for_a_copy_here() {
    let mut studio = Studio::new(Host::with(ONE_VERSION));
    let [_, old, _] = studio.versions("game", None, ["v0", "v1", "v2"]);
    studio.clean("game");
    studio.host.admin("repo create film").ok();
    let [here, elsewhere] = ["game", "../vendor/game"]
        .map(|repo| studio.commit(None, |commit| commit.submodule = Some((repo.into(), old))));
    studio.push("film", Some(here), "heads/main").fails().says("in the submodule game");
    studio.push("film", Some(elsewhere), "heads/main").ok();
}
