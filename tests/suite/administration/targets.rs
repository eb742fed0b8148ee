//! A command acts on the repository that was named, and says what comes with a name.

use super::*;

fn with_art() -> Host {
    let host = Host::with("");
    host.upload().put(b"art").is(200);
    host.point_to("main", &[b"art"]);
    host
}

#[test]
fn a_path_means_the_directory_that_a_shell_would_find() {
    let host = with_art();
    host.sh("mkdir -p backup/x empty; cp -a repos/game.git backup; rm -r backup/game.git/lfs/objects; cp -a backup/game.git .").ok();
    let in_directory = |directory: &str, words: &str| host.admin(words).current_dir(host.home.join(directory)).run();
    for (directory, path) in
        [("backup", "./game.git"), ("backup", "./game"), ("backup/x", "../game.git/"), ("backup/game.git", ".")]
    {
        in_directory(directory, &format!("fsck {path}")).says("1 fault");
    }
    in_directory("", "fsck ./game.git").says(&format!("{}/game: missing", host.home.display()));
    in_directory("backup", "fsck game").says("0 faults");
    in_directory("backup", "fsck game.git").says("is ambiguous").says("./game.git");
    in_directory("empty", "fsck game.git").says("0 faults");
    in_directory("empty", "fsck /game.git").says("0 faults");
    in_directory("empty", "gc ./game.git").says("there is no repository ./game.git");
}

#[test]
fn a_delete_or_rename_moves_exactly_what_was_named() {
    let host = with_art();
    host.admin("repo fork game old/game").ok();
    host.sh(
        "cp -a repos/game.git outside.git; cd repos; ln -s game.git alias.git; mkdir links; ln -s ../game.git links",
    )
    .ok();
    let old = host.root.join("old");
    host.admin("repo delete game.git").current_dir(&old).fails().says("is ambiguous");
    host.admin("repo delete ./outside.git").fails().says("not under the root");
    for link in ["alias", "links/game", "./repos/alias.git/"] {
        host.admin(&format!("repo delete {link}")).fails().says("only a link to game");
        host.admin(&format!("repo rename {link} new")).fails().says("only a link to game");
    }
    host.admin("repo delete ./game.git").current_dir(&old).ok().says("deleted old/game");
    host.admin("repo delete ./game.git").current_dir(&old).fails().says("there is no repository");
    assert_eq!(host.admin("repo list").ok().out, "game\n");

    host.admin("repo restore old/game").ok();
    host.admin("repo delete game").current_dir(&old).ok().says("deleted game;");
    host.admin("repo delete game").current_dir(&old).fails().says("write ./game");
    assert_eq!(host.admin("repo list").ok().out, "old/game\n");
}

#[test]
fn whatever_gives_a_name_says_which_retention_quota_and_public_access_begin_and_end() {
    let host = with_art();
    host.configure(
        "[retention \"**\"]\nversions = 2\n[retention \"art/*\"]\nversions = 100\n[retention \"art/exact\"]\nage = 9d\n\
         [quota \"art/*\"]\nsize = 1g\n[repo \"art/*\"]\nread = @anonymous",
    );
    host.admin("repo delete game").ok();
    host.admin("repo restore game").ok().says("will apply [retention \"**\"] versions = 2 to game").lacks("quota");
    for command in [
        "create art/a",
        "fork game art/b",
        "import art/c repos/game.git",
        "import art/d repos/game.git --json",
        "rename game art/exact",
    ] {
        let ran = host.admin(&format!("repo {command}")).ok();
        ran.says("will apply [retention \"art/*\"] versions = 100").says("has a quota of 1.00 GiB").says("@anonymous");
    }
    host.admin("repo rename art/exact art/game").ok().lacks("retention").lacks("quota");
    for (command, name) in [("fork art/game", "archive/copy"), ("rename art/game", "archive/game")] {
        let ran = host.admin(&format!("repo {command} {name}")).ok();
        ran.says(&format!("[retention \"art/*\"] versions = 100 does not apply to {name}"));
        ran.says("will apply [retention \"**\"] versions = 2").says("has no quota, in place of 1.00 GiB");
    }
}
