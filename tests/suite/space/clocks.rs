//! `age` and `deleted`, which go by the later of a commit's date and the time of a push.

use super::*;

impl Host {
    /// Pushes from the work tree of `make_history`.
    fn push(&self, refspecs: &str) {
        self.sh(&format!("git -C work push -q ../repos/game.git {refspecs}")).ok();
    }

    /// Moves all that the server remembers of pushes into the past.
    fn let_days_pass(&self, days: u64) {
        for file in ["former-tips", "seen-tips"].map(|name| self.repo.join("lfs/host").join(name)) {
            let earlier = |line: &str| {
                let (time, rest) = line.split_once(' ').unwrap();
                format!("{} {rest}\n", time.parse::<u64>().unwrap() - days * 86_400)
            };
            write(&file, std::fs::read_to_string(&file).unwrap_or_default().lines().map(earlier).collect::<String>());
        }
    }
}

const AGE: &str = "[retention \"**\"]\nage = 90d";
const LIVE: &str = "put a v1; put a v2; git branch live; put a v3; put a v4";

#[test]
fn a_version_is_current_until_the_push_that_takes_it_off_a_tip_even_if_the_rule_comes_later() {
    for refspec in ["main:live", ":live"] {
        for host in both_stores("") {
            host.make_history(LIVE);
            host.admin("hook install game").ok();
            host.push(refspec);
            host.configure(AGE);
            host.let_days_pass(89);
            assert_eq!(host.expire(""), "v1 v3");
            host.admin("repo fork game fork").ok();
            host.admin("expire fork --grace 0s").ok().says("nothing to expire");
            host.let_days_pass(2);
            assert_eq!(host.expire(""), "v2");
        }
    }
}

#[test]
fn the_clock_outlives_a_commit_that_git_prunes_and_a_torn_line_in_the_log() {
    let host = Host::with(AGE);
    host.make_history(&format!("{LIVE}; git switch -q live; put b b1"));
    host.admin("hook install game").ok();
    write(host.repo.join("lfs/host/former-tips"), "1797000000 refs/heads/main 12ab");
    host.push(":live");
    host.git("gc -q --prune=now").ok();
    assert_eq!(host.expire(""), "v1 v3");
}

#[test]
fn expire_starts_the_clock_at_once_and_notices_a_ref_that_moves_past_the_hooks() {
    let host = Host::with(AGE);
    host.make_history(LIVE);
    host.admin("expire game").ok().says("installed the hooks").says("nothing to expire");
    host.let_days_pass(100);
    host.git("branch -f live main").ok();
    assert_eq!(host.expire("--dry-run"), "v1 v3");
    assert_eq!(host.expire(""), "v1 v3");
    host.let_days_pass(89);
    assert_eq!(host.expire(""), "");
    host.let_days_pass(2);
    assert_eq!(host.expire(""), "v2");
}

#[test]
fn a_version_that_was_pinned_is_current_until_the_pin_moves() {
    let host = Host::with(AGE);
    host.make_history("put a v1; put a v2; put a v3");
    host.admin("repo create film").ok();
    let pin = |commit: &str| {
        host.sh(&format!(
            "git init -qb main film; cd film; git update-index --add --cacheinfo 160000,$(git -C ../work rev-parse {commit}),sub
            git -c user.name=a -c user.email=a@example.com commit -qm pin; git push -q ../repos/film.git main"
        ))
        .ok()
    };
    pin("main~");
    pin("main");
    assert_eq!(host.expire(""), "v1");
}

#[test]
fn deleted_lets_the_versions_of_a_path_go_once_it_has_been_on_no_branch_for_that_long() {
    let two = "put a v1; put a v2; put b b1; put b b2";
    let gone = "git rm -q a; git commit -qm gone";
    for (keys, script, expected) in [
        ("deleted = 90d", format!("{two}; day 91; {gone}"), "v1 v2"),
        ("deleted = 90d", format!("{two}; day 89; {gone}"), ""),
        ("deleted = 90d\nversions = 1", format!("{two}; day 89; {gone}"), "b1 v1"),
        ("deleted = 90d\nversions = 9", format!("{two}; git branch side; {gone}"), ""),
        ("deleted = 90d\nversions = 9", format!("{two}; git tag release; {gone}"), "v1"),
        ("deleted = 90d\nversions = 9", format!("{two}; git mv a c; git commit -qm moved"), "v1"),
        ("deleted = 90d\nversions = 9", format!("{two}; echo plain >a; git commit -qam plain"), ""),
        ("deleted = 90d\nage = 300d", format!("{two}; day 200; {gone}"), "b1 v1"),
        ("deleted = 90d\n[retention \"game\"]\npath = a\nversions = 1", format!("{two}; {gone}"), "v1"),
        (
            "deleted = 90d",
            format!(
                "put c c1; git switch -qc side; {two}; git switch -q main; day 5; git merge -q --no-edit -s ours side; git branch -qD side"
            ),
            "",
        ),
    ] {
        let host = Host::with(&format!("[retention \"game\"]\n{keys}"));
        host.make_history(&script);
        assert_eq!(host.expire("--dry-run"), expected, "{keys}: {script}");
    }
}

#[test]
fn deleted_counts_from_the_push_that_took_the_path_off_its_last_branch() {
    for host in both_stores("[retention \"game\"]\ndeleted = 90d") {
        host.make_history("put a v1; put a v2; git branch live; git mv a b; git commit -qm moved");
        host.admin("hook install game").ok();
        host.push("main:live");
        host.let_days_pass(89);
        assert_eq!(host.expire(""), "");
        host.let_days_pass(2);
        assert_eq!(host.expire(""), "v1");
        host.download().get(b"v1").is(410).says("deleted = 90d");
    }
}
