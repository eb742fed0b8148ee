//! `expire` when something else happens between two of its steps, or between two steps of a push.

use std::process::Command;

use super::*;

fn with_three_versions() -> Host {
    let host = Host::with("[retention \"game\"]\nversions = 1");
    host.make_history("put a v1; put a v2; put a v3");
    host
}

/// Runs `expire` with a git that first runs `script` whenever its arguments match the shell's `pattern`.
fn expire_with_git_that(host: &Host, pattern: &str, script: &str) -> Command {
    let wrapper = format!("#!/bin/sh\nPATH=${{PATH#*:}}\ncase \"$*\" in {pattern}) {script};; esac\nexec git \"$@\"\n");
    write(host.home.join("wrapper/git"), wrapper);
    host.sh("chmod +x wrapper/git; PATH=$PWD/wrapper:$PATH git-lfs-host expire game --grace 0s")
}

#[test]
fn the_later_of_two_runs_keeps_the_records_of_the_earlier() {
    let host = with_three_versions();
    // expire looks for the hooks after it has made its plan.
    let other_run = "(cd; git-lfs-host expire game --grace 0s >/dev/null)";
    expire_with_git_that(&host, "*hooksPath", other_run).ok().says("nothing to expire");
    host.download().get(b"v1").is(410);
    host.admin("fsck game").ok().says("2 old versions expired");
}

#[test]
fn everything_comes_back_if_the_tips_cannot_be_read_again() {
    let host = with_three_versions();
    expire_with_git_that(&host, "*for-each-ref*", "[ ! -e lfs/host/expired ] || exit 1").fails().says("for-each-ref");
    assert_eq!(host.objects().len(), 3);
}

#[test]
fn an_object_that_a_push_hands_from_one_ref_to_another_survives_an_expire_in_between() {
    let host = with_three_versions();
    host.upload().put(b"v4").is(200);
    host.admin("hook install game").ok();
    let hook = "#!/bin/sh\ncd; [ $1 = refs/heads/main ] || git-lfs-host expire game --grace 0s\n";
    write(host.repo.join("hooks/update"), hook);
    write(host.home.join("work/a"), pointer(b"v4"));
    let script =
        "chmod +x repos/game.git/hooks/update; git -C work -c user.name=a -c user.email=a@example.com commit -qam v4";
    host.sh(script).ok();
    host.sh("cd work; git push -q ../repos/game.git main main~:refs/tags/last").ok().says("expired");
    host.download().has(b"v3");
}
