//! `git-lfs-shell` by itself, beside git-shell.

use std::process::Command;

use crate::support::*;

fn shell(host: &Host, words: &[&str]) -> Command {
    let mut command = host.command("git-lfs-shell");
    command.args(words);
    command
}

#[test]
fn git_commands_give_what_they_give_under_git_shell() {
    let host = Host::new();
    host.init("it's new!.git", &[]);
    for line in [
        "git-upload-pack 'repos/game.git'",
        "git upload-pack '~/repos/game'",
        "git-receive-pack 'repos/game'",
        "git receive-pack 'it'\\''s new'\\!'.git'",
        "git upload-archive 'repos/game'",
        "git-upload-pack repos/game",
        "git-upload-pack 'repos/game' 'more'",
        "git-upload-pack 'repos/game",
        "git-upload-pack '--help'",
        "git-upload-pack 'absent'",
        "ls",
    ] {
        for protocol in ["version=0", "version=2"] {
            let ours = shell(&host, &["-c", line]).env("GIT_PROTOCOL", protocol).run();
            let gits = host.command("git").args(["shell", "-c", line]).env("GIT_PROTOCOL", protocol).run();
            assert_eq!((ours.code, ours.out), (gits.code, gits.out), "{line}");
        }
    }
}

#[test]
fn all_else_is_refused_with_one_line_and_no_shell_sees_it() {
    let host = Host::new();
    for line in [
        "touch made",
        "git-upload-pack 'repos/game'; touch made",
        "git-upload-pack '$(touch made)'",
        "git-lfs-transfer `touch made` upload",
        "git-lfs-transfer repos/game upload; touch made",
        "git-lfs-transfer repos/game\ntouch made\nupload",
        "git-lfs-transfer --help upload",
        "git -c core.pager=x upload-pack 'repos/game'",
        "/usr/bin/git-upload-pack 'repos/game'",
        "git-lfs-shell --user admin -c 'git-lfs-transfer repos/game upload'",
        "--user=admin",
        "git-lfs-host user list",
        "\u{1b}[2J",
    ] {
        let as_login_shell =
            shell(&host, &["-c", line]).env("SSH_ORIGINAL_COMMAND", "git-lfs-transfer repos/game upload").run();
        for ran in [as_login_shell, shell(&host, &[]).env("SSH_ORIGINAL_COMMAND", line).run()] {
            assert_eq!((ran.code, ran.out.as_str(), ran.err.lines().count()), (Some(128), "", 1), "{line}");
            ran.lacks("\u{1b}");
        }
    }
    assert!(!host.home.join("made").exists());
}

#[test]
fn without_a_root_it_confines_to_the_home_folder() {
    let host = Host::new();
    let outside = host.init("../outside.git", &[]).canonicalize().unwrap();
    shell(&host, &["-c", &format!("git-lfs-transfer {} upload", outside.display())]).fails().says("does not exist");
    shell(&host, &["-c", &format!("git-lfs-transfer {} upload", host.repo.display())]).ok();
}

#[test]
fn inherited_names_and_roles_are_discarded() {
    let host = Host::with("[repo \"game\"]\nwrite = alice");
    let inherited = [("GL_USER", "alice"), ("LFS_HOST_USER", "alice"), ("LFS_HOST_ROLE", "admin")];
    shell(&host, &["-c", "git-lfs-transfer game download"]).envs(inherited).fails().says(&account());
    script(host.home.join("bin/git"), "env");
    let mut git = host.command(bin().join("git-lfs-shell"));
    git.args(["--user", "alice", "-c", "git-receive-pack 'game'"]).envs(inherited);
    let seen = git.env("PATH", format!("{}/bin:/usr/bin", host.home.display())).ok();
    seen.says("LFS_HOST_USER=alice").says("LFS_HOST_CONFIG=").lacks("GL_USER").lacks("LFS_HOST_ROLE");
}

#[test]
fn the_greeting_lists_only_what_the_user_may_use() {
    let host = Host::with("[repo \"game\"]\nread = alice\n[repo \"art/*\"]\nadmin = alice");
    host.init("repos/art/hero.git", &[]);
    host.init("repos/secret.git", &[]);
    let greeting =
        "Hello, alice. There is no shell here. You may use these repositories:\n  admin  art/hero\n  read   game\n";
    assert_eq!(shell(&host, &["--user", "alice"]).ok().out, greeting);
}

#[test]
fn the_key_names_the_user_and_a_strange_key_is_refused_once_any_user_has_one() {
    let host = Host::with("");
    let [alice, eve] = ["alice", "eve"].map(|name| Person::new(&host, name));
    let greet = |key: &str| {
        write(host.home.join("auth"), format!("publickey {key}"));
        shell(&host, &[]).env("SSH_USER_AUTH", "auth").run()
    };
    greet(&read(eve.key_file())).says(&format!("Hello, {}", account()));
    host.admin("user add alice").arg(alice.key_file()).ok();
    greet(&read(alice.key_file())).says("Hello, alice");
    greet(&read(eve.key_file())).says("belongs to no user").lacks("Hello");
    let forced = [("SSH_CONNECTION", "::1 1 ::1 22"), ("SSH_ORIGINAL_COMMAND", "git-upload-pack 'game'")];
    shell(&host, &[]).envs(forced).fails().says("ExposeAuthInfo yes");
    greet("strange-kind AAAA").lacks("Hello");
    shell(&host, &[]).env("SSH_USER_AUTH", "absent").fails().says("cannot read which key sshd accepted");
    eve.command("ssh-keygen").args(["-s", "../key", "-I", "id"]).arg(alice.key_file()).ok();
    greet(&read(alice.home.join("key-cert.pub"))).says("Hello, alice");
}
