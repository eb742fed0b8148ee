//! The audit log answers "who did that?", and `log` reads it.

use serde_json::{Value, json};

use super::*;

fn logged(host: &Host, words: &str) -> Vec<Value> {
    host.admin(&format!("log --json {words}")).ok().json().as_array().unwrap().clone()
}

fn last(host: &Host, what: &str) -> Value {
    host.audit().into_iter().rfind(|line| line["what"] == what).unwrap_or_else(|| panic!("no line for {what}"))
}

#[test]
fn each_ref_that_a_push_changes_has_a_line_and_a_broken_log_refuses_no_push() {
    let host = Host::with(AUDIT);
    host.admin("hook install game").ok();
    let as_bob = |script: &str| {
        let script = format!("git init -qb main work; cd work; URL=~/repos/game.git; {script}");
        let mut shell =
            host.sh(&script.replace("COMMIT", "git -c user.name=b -c user.email=b@b commit -q --allow-empty"));
        shell.env("LFS_HOST_USER", "bob").ok()
    };
    let ids = as_bob(
        "COMMIT -m 1; git push -q $URL main main:side; git rev-parse HEAD; COMMIT -m 2; git push -q $URL main
         git rev-parse HEAD; git push -qf $URL main~:refs/heads/main; git push -q $URL :side
         git push -q $URL main~:refs/tags/v1; git push -qf $URL main:refs/tags/v1",
    );
    let (zeros, [one, two]) = ("0".repeat(40), ids.out.lines().collect::<Vec<_>>().try_into().unwrap());
    let lines = logged(&host, "game --user bob");
    let found: Vec<Value> =
        lines.iter().map(|line| json!([line["ref"], line["change"], line["old"], line["new"]])).collect();
    let expected = json!([
        ["refs/heads/main", "create", zeros, one],
        ["refs/heads/side", "create", zeros, one],
        ["refs/heads/main", "fast-forward", one, two],
        ["refs/heads/main", "force", two, one],
        ["refs/heads/side", "delete", one, zeros],
        ["refs/tags/v1", "create", zeros, one],
        ["refs/tags/v1", "force", one, two],
    ]);
    assert_eq!(json!(found), expected);

    host.configure("audit = ~/absent/log");
    as_bob("git push $URL main").says("this push was not logged").lacks("absent");
    host.admin("log").fails().says("cannot read");
}

#[test]
fn tokens_keys_and_upkeep_are_logged_with_whoever_ran_sudo() {
    let host = Host::with(&format!("{AUDIT}\n[http]\nurl = http://localhost"));
    let alice = Person::new(&host, "alice");
    host.admin("user add alice").arg(alice.key_file()).env("SUDO_USER", "carol").ok();
    let added = &logged(&host, "--user carol")[0];
    assert_eq!((&added["keys"], &added["user"]), (&json!([fingerprint(&alice)]), &json!(account())));

    let token = host.admin("token alice game upload").ok().out;
    assert_eq!(last(&host, "token")["owner"], "alice");
    read(host.home.join("audit.jsonl")).lacks(token.trim());

    for object in [&b"kept"[..], b"garbage", b"corrupt"] {
        host.upload().put(object).is(200);
    }
    host.point_to("main", &[b"kept"]);
    write(host.object_file(b"corrupt"), "CORRUPT");
    host.admin("fsck game --repair").run();
    assert_eq!(last(&host, "repair")["quarantined"], json!([oid(b"corrupt")]));
    for words in
        ["gc game --grace 0s --dry-run", "gc game --grace 0s", "gc game --grace 0s", "gc game", "fsck game --repair"]
    {
        host.admin(words).ok();
    }
    assert_eq!(host.changes()[5..], ["repair", "gc", "gc", "gc"]);
    assert_eq!(host.audit().iter().nth_back(1).unwrap()["deleting"]["oids"], json!([oid(b"garbage")]));
    assert_eq!(last(&host, "gc")["deleted"]["oids"], json!([oid(b"garbage")]));

    host.admin("token alice game upload --name ci").ok();
    host.admin("tokens revoke ci").ok();
    assert_eq!(logged(&host, "game").last().unwrap()["owner"], "alice");
    host.admin("token alice absent upload").fails().says("does not exist");
    let refused = last(&host, "token");
    assert_eq!((&refused["user"], &refused["repository"]), (&json!(account()), &json!("absent")));
    host.admin("user remove alice").ok();
    assert_eq!(last(&host, "user-remove")["keys"], added["keys"]);
}

#[test]
fn an_import_logs_its_source_and_the_refs_that_it_moved() {
    let host = Host::with(AUDIT);
    host.point_to("main", &[]);
    host.git("branch side main").ok();
    host.admin("repo import copy").arg(&host.repo).ok();
    host.git("branch -D side").ok();
    host.admin("repo import copy").arg(&host.repo).ok();
    let (line, id) = (last(&host, "repo-import"), host.git("rev-parse main").ok().out);
    line["source"].as_str().unwrap().says("repos/game.git");
    assert_eq!(
        line["refs"],
        json!([{"ref": "refs/heads/side", "change": "delete", "old": id.trim(), "new": "0".repeat(40)}])
    );
}

#[test]
fn with_s3_a_migration_is_logged() {
    let host = Host::on_s3(AUDIT);
    host.upload().put(b"a").is(200);
    host.admin("migrate game --to disk").ok();
    let line = last(&host, "migrate");
    assert_eq!((&line["place"], &line["objects"]), (&json!("disk"), &json!(1)));
}

#[test]
fn log_selects_lines_and_shows_no_control_code() {
    let host = Host::with(AUDIT);
    assert!(logged(&host, "").is_empty());
    let old =
        json!({"time": "2020-01-01T00:00:00Z", "user": "bob", "repository": "game", "what": "lock", "path": "\u{9b}"});
    write(host.home.join("audit.jsonl"), format!("{old}\n{{\"cut"));
    host.upload_as("bob").lock("my \u{202e}dsp.exe").is(201);
    for command in
        ["repo create art/old", "grant @all write art/*", "repo rename art/old art/new", "repo delete art/new"]
    {
        host.admin(command).ok();
    }
    read(host.home.join("audit.jsonl")).lacks("\u{202e}").says("\\u202e");
    for words in ["log", "log --json"] {
        host.admin(words).ok().lacks("\u{202e}").lacks("\u{9b}").says("skipped 1 line");
    }
    host.admin("log game.git --since 1h").ok().says("  bob  game  lock  ok  ").says("path=\"my ").lacks("2020");
    let whats =
        |words| Vec::from_iter(logged(&host, words).iter().map(|line| line["what"].as_str().unwrap().to_owned()));
    assert_eq!(whats("art/new"), ["grant", "repo-rename", "repo-delete"]);
    assert_eq!(whats("--user bob"), ["lock", "lock"]);
    host.admin("log --user nobody").ok().says("no such line");
    host.configure("");
    host.admin("log").fails().says("set host.audit");
}
