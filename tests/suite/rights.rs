//! The sources of rights, rights on a ref, and the audit log.

use serde_json::json;

use crate::support::*;

/// The role that a caller turns out to have, found by trying.
fn role(host: &Host, repo: &str, variables: &[(&str, &str)]) -> &'static str {
    let transfer = |operation| {
        let mut command = host.transfer_at(repo, operation);
        command.envs(variables.iter().copied());
        command
    };
    let download = transfer("download").run();
    if download.code != Some(0) {
        assert!(
            ["may not read it", "is not a user's name"].iter().any(|cause| download.err.contains(cause)),
            "{download:?}"
        );
        transfer("upload").fails().says(&download.err);
        return "none";
    } else if Wire::open(&mut transfer("upload")).put(b"x").status == 403 {
        return "read";
    }
    let mut other =
        Wire::open(host.transfer_at(repo, "upload").env("LFS_HOST_USER", "other").env("LFS_HOST_ROLE", "write"));
    if Wire::open(&mut transfer("upload")).unlock(&other.lock("probe").id()).status == 200 { "admin" } else { "write" }
}

fn user(name: &str) -> [(&str, &str); 1] {
    [("LFS_HOST_USER", name)]
}

#[test]
fn with_nothing_configured_all_may_write_and_the_owning_account_is_admin() {
    let host = Host::with("");
    assert_eq!(role(&host, "game", &[]), "admin");
    assert_eq!(role(&host, "game", &user(&account())), "admin");
    assert_eq!(role(&host, "game", &user("alice")), "write");
    for name in ["", "-x", "a\nb"] {
        assert_eq!(role(&host, "game", &user(name)), "none");
    }
}

#[test]
fn rules_give_the_highest_role_of_any_matching_section_and_none_by_default() {
    let host = Host::with(
        "[repo \"art/*\"]\nread = @all\nwrite = @artists\n[repo \"**\"]\nadmin = dana\n[repo \"/art/a.git\"]\nread = bob\n\
         admin = alice\n[group \"artists\"]\nmember = alice, bob\nmember = carol erin",
    );
    host.init("repos/art/a.git", &[]);
    host.init("repos/art/deep/b.git", &[]);
    for (name, repo, expected) in [
        ("alice", "art/a", "admin"),
        ("bob", "art/a", "write"),
        ("erin", "art/a", "write"),
        ("Alice", "art/a", "read"),
        ("@artists", "art/a", "read"),
        ("alice", "art/deep/b", "none"),
        ("dana", "art/deep/b", "admin"),
        ("alice", "game", "none"),
    ] {
        assert_eq!(role(&host, repo, &user(name)), expected, "{name} in {repo}");
    }
    host.configure("[repo \"nothing\"]");
    assert_eq!(role(&host, "game", &[]), "none");
}

#[test]
fn the_first_source_that_is_present_decides() {
    let host = Host::with("[repo \"game\"]\nadmin = @all\n[access]\ncommand = ~/ask");
    script(host.home.join("ask"), r#"[ "$# $2" = "2 game" ] && echo "${1#is }""#);
    for expected in ["none", "read", "write", "admin"] {
        assert_eq!(role(&host, "/game.git/", &user(&format!("is {expected}"))), expected);
        assert_eq!(role(&host, "game", &[("LFS_HOST_USER", "is read"), ("LFS_HOST_ROLE", expected)]), expected);
    }
    for bad in ["", "owner", "Admin"] {
        host.transfer("download").env("LFS_HOST_ROLE", bad).fails().says("LFS_HOST_ROLE");
    }
}

#[test]
fn an_access_command_that_misbehaves_denies_and_the_log_says_why() {
    let host = Host::with("audit = ~/audit.jsonl\n[access]\ncommand = ~/ask");
    let denied = |cause: &str| {
        host.transfer_at("game", "download").fails().says("does not exist");
        host.audit().pop().unwrap()["cause"].as_str().unwrap().says(cause);
    };
    denied("cannot be started");
    for (body, cause) in [
        ("echo admin; exit 3", "exit status: 3"),
        ("echo admin; echo admin", "it printed"),
        ("true", "it printed ''"),
        ("yes admin", "access.command"),
        ("echo admin; sleep 600", "within 10 seconds"),
    ] {
        script(host.home.join("ask"), body);
        denied(cause);
    }
}

#[test]
fn a_writer_on_one_ref_must_name_it_to_upload_or_lock_but_not_to_list() {
    let host = Host::with("[repo \"game\"]\nwrite = contrib:refs/heads/contrib, both:refs/heads/x both");
    let mut wire = host.upload_as("contrib");
    for name in ["refname=refs/heads/contrib", "refspec=refs/heads/contrib/a", "refname=contrib"] {
        wire.batch(&[name], &[b"x"]).is(200);
        wire.ask(&["lock", &format!("path={name}"), name]).is(201);
    }
    for name in ["refname=main", "refname=refs/heads/contributor", "refname=contrib/../main", "refname=", "no=ref"] {
        wire.batch(&[name], &[b"x"]).is(403).says("only to refs/heads/contrib");
        wire.ask(&["lock", "path=x", name]).is(403);
        assert_eq!(wire.list(&[name]).is(200).listed("lock").len(), 3);
    }
    host.upload_as("both").batch(&[], &[b"x"]).is(200);
}

#[test]
fn the_audit_log_has_a_line_for_each_change_and_each_refusal() {
    let host = Host::with("audit = ~/audit.jsonl\n[repo \"game\"]\nwrite = alice, bob\nadmin = carol");
    let mut alice = host.upload_as("alice");
    alice.put(b"x").is(200);
    let id = alice.lock("a.bin").is(201).id();
    alice.list(&[]).is(200);
    host.upload_as("bob").unlock(&id).is(403);
    host.upload_as("carol").unlock(&id).is(200);
    host.transfer("download").env("LFS_HOST_USER", "eve").fails().says("eve may not read it");
    host.command("git-lfs-shell").args(["--user", "eve", "-c", "ls"]).fails().says("'ls' is not allowed");
    let lines = host.audit();
    let brief: Vec<_> =
        lines.iter().map(|l| json!([l["user"], l["repository"], l["what"], l["result"], l["owner"]])).collect();
    let expected = json!([
        ["alice", "game", "upload", "ok", null],
        ["alice", "game", "lock", "ok", null],
        ["bob", "game", "unlock", "refused", "alice"],
        ["carol", "game", "unlock", "ok", "alice"],
        ["eve", "game", "git-lfs-transfer", "refused", null],
        ["eve", null, "shell", "refused", null],
    ]);
    assert_eq!(json!(brief), expected);
    assert_eq!((&lines[0]["oid"], &lines[3]["path"]), (&json!(oid(b"x")), &json!("a.bin")));
    assert!(lines.iter().all(|line| line["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok()));
}

#[test]
fn audit_lines_from_parallel_writers_stay_whole() {
    let host = Host::with("audit = ~/audit.jsonl\n[storage]\nfsync = false");
    in_parallel(8, |writer| {
        let mut wire = host.upload();
        (0..25).for_each(|n| drop(wire.lock(&format!("{writer}/{n}/{}", "p".repeat(4000))).is(201)));
    });
    assert_eq!(host.audit().len(), 200);
}

#[test]
fn nothing_is_changed_that_cannot_be_recorded() {
    let host = Host::with("audit = ~/absent/audit.jsonl");
    host.upload().lock("a").is(500).says("host.audit");
    assert!(host.download().paths(10).is_empty());
}
