//! Deleting, renaming and purging a repository that another one needs.

use super::*;

/// `sequel` keeps its objects in `game`. Returns its tip.
fn with_sequel(studio: &mut Studio) -> usize {
    studio.versions("game", None, ["own"]);
    let start = studio.work("sequel", None, |commit| commit.lfs = Some("game".into()));
    studio.versions("sequel", Some(start), ["borrowed"])[0]
}

#[test]
fn a_repository_that_is_needed_moves_only_by_force_and_stays_in_the_trash() {
    for mut studio in studios("") {
        let tip = with_sequel(&mut studio);
        let host = &studio.host;
        for command in ["repo delete game", "repo rename game new"] {
            host.admin(command).fails().says("sequel names it in .lfsconfig").says("--force");
        }
        host.admin("repo delete game --force").ok().says("breaks clones").says("sequel");
        host.admin("gc --all --grace 0s --force").ok().says("stays, because sequel names it").lacks("for good");
        host.admin("repo purge game").fails().says("sequel");

        host.admin("repo delete sequel").ok();
        host.admin("repo restore sequel").ok().says("game is deleted too").says("repo restore game");
        host.admin("repo restore game").ok().lacks("deleted too");
        studio.clone_gives("sequel", tip);

        host.admin("repo delete sequel").ok();
        host.admin("repo delete game").fails().says("sequel (deleted)");
        host.admin("repo delete game --force").ok();
        assert_eq!(host.admin("gc --all --grace 0s").ok().out.matches("for good").count(), 2);
    }
}

#[test]
fn a_deleted_repository_stays_for_objects_that_its_namesake_lacks_until_it_is_purged_by_force() {
    for mut studio in studios("") {
        with_sequel(&mut studio);
        studio.host.admin("repo delete game --force").ok();
        studio.versions("game", None, ["new"]);
        studio.host.admin("gc --all --grace 0s").ok().says("sequel points to 1 object that it has");
        studio.host.admin("repo purge game --force").ok().says("removed for good");
        assert_eq!(studio.host.admin("repo list --deleted").ok().out, "");
        assert_eq!(studio.status("game", "new"), 200);
    }
}

#[test]
fn a_fork_that_nobody_uses_can_go_although_it_has_the_same_commits_and_objects() {
    let mut studio = Studio::new(Host::with(""));
    let tip = with_sequel(&mut studio);
    let [pinned] = studio.versions("assets", None, ["a1"]);
    let tip = studio.work("sequel", Some(tip), |commit| commit.submodule = Some(("assets".into(), pinned)));
    studio.work("game", Some(tip), |_| {});
    for command in ["fork assets a", "fork game b", "rename a c", "delete b", "delete c"] {
        studio.host.admin(&format!("repo {command}")).ok();
    }
    assert_eq!(studio.host.admin("gc --all --grace 0s").ok().out.matches("for good").count(), 2);
    studio
        .host
        .admin("repo delete assets")
        .fails()
        .says("game has it as a submodule (at refs/heads/main), and sequel has");
}

#[test]
fn a_rename_knows_when_it_breaks_the_repository_itself_and_when_it_mends_another() {
    let mut studio = Studio::new(Host::with(ONE_VERSION));
    let [pinned] = studio.versions("assets", None, ["a1"]);
    let tip = studio.work("game", None, |commit| commit.submodule = Some(("assets".into(), pinned)));
    studio.host.admin("repo rename game old/game").fails().says("no longer find its submodule at ../assets.git");
    studio.host.admin("repo fork game old/copy").ok().says("the submodule at ../assets.git is not found");
    studio.host.admin("repo rename assets old/assets --force").ok();
    studio.host.admin("repo rename game old/game").ok();
    studio.clone_gives("old/game", tip);

    let start = studio.work("film", None, |commit| commit.lfs = Some("film".into()));
    let [forked] = studio.versions("film", Some(start), ["f1"]);
    studio.host.admin("repo rename film movie").fails().says("film names it in .lfsconfig");
    studio.host.admin("repo fork film remake").ok();
    studio.versions("film", Some(forked), ["f2"]);
    studio.host.admin("repo rename film movie --force").ok();
    studio.clean("movie");
    studio.host.admin("repo rename movie film").ok();
    studio.clone_gives("remake", forked);
}

#[test]
fn the_owner_of_a_linked_store_is_needed_and_whoever_links_to_it_is_not() {
    let mut studio = Studio::new(Host::with(""));
    let [tip] = studio.versions("game", None, ["v1"]);
    let host = &studio.host;
    host.sh("git clone -q --bare repos/game.git repos/other.git; ln -s $PWD/repos/game.git/lfs repos/other.git").ok();
    host.admin("repo rename game new").fails().says("other links to it in lfs");
    host.admin("repo delete game --force").ok();
    host.admin("gc --all --grace 0s").run().says("stays, because other");
    host.admin("repo restore game").ok();
    host.admin("repo delete other").ok();
    host.admin("gc --all --grace 0s").ok().says("for good");
    studio.clone_gives("game", tip);
}

#[test]
fn the_trash_is_not_emptied_beside_a_repository_that_cannot_be_read() {
    let host = Host::with("");
    write(host.init("repos/broken.git", &[]).join("refs/heads/main"), "1".repeat(40));
    host.admin("repo delete game").ok().says("broken may refer to objects here");
    host.admin("gc --all --grace 0s").fails().says("--force");
    host.admin("repo list --deleted").ok().says("game");
    host.admin("repo delete broken").ok();
    assert_eq!(host.admin("gc --all --grace 0s").ok().out.matches("for good").count(), 2);
}

#[test]
fn the_only_copy_of_a_pinned_commit_stays_in_the_trash_when_its_name_is_used_again() {
    let mut studio = Studio::new(Host::with(""));
    let [pinned] = studio.versions("assets", None, ["a1"]);
    studio.work("game", None, |commit| commit.submodule = Some(("assets".into(), pinned)));
    studio.host.sh("git-lfs-host repo delete assets --force; git-lfs-host repo create assets").ok();
    studio.host.admin("gc --all --grace 0s").ok().says("game pins a commit that only it has");
    studio.upload("assets", &[pinned]);
    studio.push("assets", Some(pinned), "heads/main").ok();
    studio.host.admin("gc --all --grace 0s").ok().says("for good");
}
