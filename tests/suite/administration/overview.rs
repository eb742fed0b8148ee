//! Seeing who may do what, before and after a change.

use serde_json::json;

use super::*;

const TEAM: &str = "[user \"alice\"]\n[user \"bob\"]\n[group \"artists\"]\nmember = alice, bob";

#[test]
fn a_dry_run_says_who_would_lose_access_and_changes_nothing() {
    let host = Host::with(&format!("{AUDIT}\n{TEAM}"));
    let before = read(host.config_file());
    host.admin("grant alice write game --dry-run").ok().says("bob loses access to game").says("nothing was changed");
    assert_eq!(read(host.config_file()), before);
    host.admin("grant @artists write game").ok();
    host.admin("revoke @artists game --dry-run").ok().says("alice loses access to game");
    host.admin("revoke bob game --dry-run").fails().says("no rule");
    assert_eq!((host.role("alice", "game"), host.changes()), ("write".to_owned(), vec!["grant".to_owned()]));
}

#[test]
fn grant_and_doctor_say_when_another_rule_gives_more() {
    let host = Host::with(&format!("{TEAM}\n[repo \"*\"]\nwrite = @artists"));
    for grant in ["bob read game", "bob:main write game", "@artists read game"] {
        host.admin(&format!("grant {grant}"))
            .ok()
            .says("bob still has write access to game, by [repo \"*\"] write = @artists");
    }
    host.admin("grant alice admin game").ok().lacks("still");
    let found = host.admin("doctor").run();
    found.says("write = bob has no effect, because another rule gives bob more").lacks("= alice");
    found.says("read = @artists has no effect").lacks("write = @artists");
    host.configure("[repo \"*\"]\nwrite = @all\n[repo \"game\"]\nread = @all");
    host.admin("doctor").run().says("read = @all has no effect").lacks("write = @all");
}

#[test]
fn groups_and_access_are_listed() {
    let host =
        Host::with(&format!("{TEAM}\n[repo \"game\"]\nwrite = @artists\n[repo \"bob\"]\nread = alice, @anonymous"));
    host.init("repos/bob.git", &[]);
    host.admin("group list").ok().says("artists  alice bob");
    assert_eq!(host.admin("group list --json").ok().json(), json!([{"name": "artists", "members": ["alice", "bob"]}]));
    let listed = |words: &str| -> Vec<String> {
        let lines = host.admin(&format!("access {words}")).ok().out;
        assert_eq!(
            host.admin(&format!("access {words} --json")).ok().json().as_array().unwrap().len(),
            lines.lines().count()
        );
        lines.lines().map(|line| line.split(',').next().unwrap().to_owned()).collect()
    };
    assert_eq!(listed("alice"), ["alice in bob: read", "alice in game: write"]);
    assert_eq!(listed("game"), ["alice in game: write", "bob in game: write"]);
    assert_eq!(listed("--user bob"), ["bob in game: write"]);
    assert_eq!(listed("--repo bob"), ["alice in bob: read", "@anonymous in bob: read"]);
    host.admin("access bob").fails().says("--user or --repo");
    host.admin("access alcie").fails().says("did you mean alice");
    host.admin("access art/absent").fails().says("no repository");
}
