//! `grant`, `revoke`, `group`, `access` and `user rename`.

use super::*;

#[test]
fn the_first_grant_says_who_loses_access_and_revoking_the_last_rule_opens_nothing() {
    let host = Host::with(AUDIT);
    host.admin("repo create other").ok();
    host.add_user("alice");
    host.add_user("bob");
    host.admin("access bob game").ok().says("write, by default");
    host.admin("revoke bob game").fails().says("no rule yet");

    let granted = host.admin("grant alice admin game").ok();
    granted.says("bob loses access to game, other").says("alice loses access to other").says("first rule");
    host.admin("access alice game").ok().says("admin, by [repo \"game\"] admin = alice");
    host.admin("grant alice read game.git").ok().says("alice loses rights in game: read, was admin");
    host.admin("revoke alice game").ok().says("alice loses access to game");
    for user in ["alice", "bob"] {
        assert_eq!(host.role(user, "game"), "none");
        host.transfer("upload").env("LFS_HOST_USER", user).fails().says("does not exist");
    }
    assert_eq!(host.changes(), ["repo-create", "user-add", "user-add", "grant", "grant", "revoke"]);
}

#[test]
fn edits_keep_comments_and_all_that_they_are_not_about() {
    let host = Host::new();
    let before = "# top\n[group \"g\"] member = a,\\\n  bob, c # who\n[repo \"g*\"] # games\n\tread = bob ; why\n\
                  \twrite = @g, bob:one, bobby # more\n# about the next\n[user \"bob\"]\n[user \"dave\"]";
    let after = "# top\n[group \"g\"] member = a, rob # who\n    member = dave\n[repo \"g*\"] # games\n\t ; why\n\
                 \twrite = rob:one, bobby # more\n    write = rob:two\n    read = @g\n# about the next\n[user \"rob\"]\n[user \"dave\"]";
    for line_end in ["\n", "\r\n"] {
        write(host.config_file(), before.replace('\n', line_end));
        let _ = std::fs::remove_file(host.config_file().with_extension("removed"));
        for command in [
            "group remove g c",
            "group add @g dave a",
            "grant bob:two write g*",
            "grant @g read g*",
            "user rename bob rob",
        ] {
            host.admin(command).ok();
        }
        assert_eq!(read(host.config_file()), after.replace('\n', line_end));
    }
}

#[test]
fn a_mistyped_name_gets_a_suggestion_and_changes_nothing() {
    let host = Host::with(
        "[group \"artists\"]\nmember = alice\n[repo \"game\"]\nread = alice\n[user \"alice\"]\n[http]\nurl = http://localhost",
    );
    host.admin("token alice game download --name nightly").ok();
    host.admin("repo create movie").ok();
    host.admin("repo delete movie").ok();
    let before = read(host.config_file());
    for (command, meant) in [
        ("grant alcie read game", "alice"),
        ("grant artists read game", "@artists"),
        ("grant @artist read game", "artists"),
        ("grant alice read gmae", "game"),
        ("revoke alcie game", "alice"),
        ("revoke alice gmae", "game"),
        ("group add artists alcie", "alice"),
        ("group remove artsts alice", "artists"),
        ("group remove artists alcie", "alice"),
        ("user remove alcie", "alice"),
        ("user rename alcie ally", "alice"),
        ("access alcie game", "alice"),
        ("access alice gmae", "game"),
        ("token alcie game download", "alice"),
        ("token alice gmae download", "game"),
        ("tokens revoke nihgtly", "nightly"),
        ("repo rename gmae x", "game"),
        ("repo fork gmae x", "game"),
        ("repo delete gmae", "game"),
        ("repo restore moive", "movie"),
        ("status gmae", "game"),
    ] {
        host.admin(command).fails().says(&format!("did you mean {meant}?"));
    }
    for (command, cause) in [
        ("grant @anonymous write game", "@anonymous can only read"),
        ("grant a,b read game", "is not one user or group"),
        ("grant alice read a\"b", "is not a repository's name or a pattern"),
        ("group add anonymous alice", "is built in"),
        ("grant alice:x read game", "only write can be limited to a ref"),
    ] {
        host.admin(command).fails().says(cause);
    }
    assert_eq!(read(host.config_file()), before);
}

#[test]
fn a_renamed_user_keeps_keys_rights_and_locks_and_the_command_can_be_finished() {
    for host in both_stores("") {
        host.configure("[group \"g\"]\nmember = bob\n[repo \"game\"]\nwrite = @g, gone");
        let key = fingerprint(&host.add_user("bob"));
        let id = host.upload_as("bob").lock("a").is(201).id();
        host.upload_as("gone").lock("b").is(201);
        host.admin("user rename bob gone").fails().says("an earlier user named gone has locks");

        host.admin("repo create broken").ok();
        write(host.root.join("broken.git/lfs/host/format"), "99");
        host.admin("user rename bob rob").fails().says("broken").says("run the command again");
        write(host.root.join("broken.git/lfs/host/format"), "1");
        host.admin("user rename bob rob").ok();
        host.admin("user list").ok().says(&format!("rob  {key}")).lacks("bob  ");
        assert_eq!([host.role("rob", "game"), host.role("bob", "game")], ["write", "none"]);
        host.upload_as("rob").unlock(&id).is(200);
    }
}

#[test]
fn a_new_user_does_not_silently_inherit_from_a_removed_one() {
    let host = Host::with("[group \"g\"]\nmember = bob\n[repo \"game\"]\nwrite = bob");
    let key = host.add_user("bob").key_file();
    host.upload_as("bob").lock("a").is(201);
    host.admin("user remove bob").ok();
    host.admin("locks list game").ok().says("no longer a user");
    host.admin("user add bob").arg(&key).ok().says("inherits the rules").says("inherits 1 lock in game");
    host.admin("user remove bob --purge").ok().says("released 1 lock");
    assert_eq!(host.admin("user add bob").arg(&key).ok().err, "");
    assert_eq!(host.role("bob", "game"), "none");
    host.admin("locks list game").ok().says("no locks");
}

#[test]
fn parallel_edits_are_all_kept() {
    let host = Host::with("");
    in_parallel(8, |index| host.admin(&format!("grant {} read game", oid(&[index as u8]))).ok());
    assert_eq!(read(host.config_file()).matches("read = ").count(), 8);
}

#[test]
fn with_certificates_a_mistyped_name_is_not_reported_as_removed() {
    let host = Host::with("[access]\nprincipals = true\n[repo \"game\"]\nwrite = alice");
    for command in ["user remove alcie", "user remove alcie --purge", "user rename alcie ally"] {
        host.admin(command).fails().says("did you mean alice?");
    }
    host.admin("user remove zoe").ok();
    host.admin("user remove zoe").fails().says("removed or renamed already");
    host.admin("grant zoe read game").ok().says("zoe was removed");
}

#[test]
fn a_removal_holds_under_every_path_to_the_configuration() {
    let host = Host::with("[repo \"game\"]\nwrite = ci, other");
    std::os::unix::fs::symlink(host.config_file(), host.home.join("link")).unwrap();
    // An editor may have dropped the end of the last line.
    write(host.config_file().with_extension("removed"), "other\tremoved");
    host.admin("--config link user remove ci").ok();
    assert_eq!([host.role("ci", "game"), host.role("other", "game")], ["none", "none"]);
}
