//! What only S3 has: several hosts, credentials, leases, and a store that fails.

use std::process::{Child, Stdio};

use serde_json::json;

use crate::configuration::encodings;
use crate::support::*;

#[test]
fn stock_git_lfs_pushes_through_one_sshd_and_clones_through_another() {
    let first = Host::on_s3("");
    let second = first.twin("");
    let (one, other) = (first.sshd(""), second.sshd(""));
    let (alice, bob) = (Person::with_account(&first, &one, "alice"), Person::with_account(&second, &other, "bob"));
    alice.start("server:~/repos/game");
    (0..110).for_each(|n| write(alice.work.join(format!("{n}.bin")), n.to_string()));
    alice.commit("large.bin", &bytes(1, 20 << 20));
    alice.push().ok();
    alice.git("lfs lock 1.bin").ok();
    second.git("fetch -q").arg(&first.repo).arg("main:main").ok();
    bob.clone_from("server:~/repos/game").ok();
    bob.has("large.bin", &bytes(1, 20 << 20));
    bob.has("109.bin", b"109");
    bob.git("lfs locks").ok().says("1.bin");
    assert_eq!((first.stored("objects").len(), first.objects().len(), second.objects().len()), (111, 0, 0));
}

#[test]
fn lockers_racing_across_two_hosts_have_one_winner() {
    let first = Host::on_s3("");
    let hosts = [&first.twin(""), &first];
    let statuses = in_parallel(8, |racer| {
        let mut wire = hosts[racer % 2].upload_as(&racer.to_string());
        (0..20).map(|n| wire.lock(&n.to_string()).status).collect::<Vec<_>>()
    });
    for n in 0..20 {
        let mut column: Vec<_> = statuses.iter().map(|row| row[n]).collect();
        column.sort_unstable();
        assert_eq!(column, [201, 409, 409, 409, 409, 409, 409, 409]);
    }
}

#[test]
fn writers_of_one_lock_file_lose_none_of_each_others_locks() {
    let host = Host::on_s3("");
    let paths: Vec<_> =
        (0..).map(|n| format!("{n:06}")).filter(|path| oid(path.as_bytes()).starts_with("00")).take(24).collect();
    in_parallel(6, |writer| {
        let mut wire = host.upload();
        paths[writer * 4..][..4].iter().for_each(|path| drop(wire.lock(path).is(201)));
    });
    assert_eq!((host.download().paths(100), host.stored("host/locks").len()), (paths, 1));
}

#[test]
fn an_object_of_200_mib_streams_both_ways_in_bounded_memory() {
    let (host, object) = (Host::on_s3(""), bytes(1, 200 << 20));
    let (mut up, mut down) = (host.upload(), host.download());
    up.put(&object).is(200);
    down.has(&object);
    assert!(peak_mib(&up.child) < 64.0 && peak_mib(&down.child) < 64.0, "{} MiB", peak_mib(&up.child));
}

#[test]
fn a_store_that_is_lost_in_mid_upload_shows_nothing_partial_and_is_never_taken_for_empty() {
    let (host, object) = (Host::on_s3("[storage]\ntimeout = 9s"), bytes(1, 40 << 20));
    let proxy = Proxy::before(&host);
    let (mut up, mut down) = (host.upload(), host.download());
    up.put(b"old").is(200);
    down.has(b"old");
    up.send(&[put_head(&oid(&object), object.len()), packets(&object[..20 << 20])].concat());
    wait_until("parts are under way", || host.unfinished() == 1);
    proxy.set(Mischief::Down);
    up.exchange(&[&packets(&object[20 << 20..]), FLUSH].concat()).unwrap().is(503).says("S3 store is not available");
    for reply in [
        down.get(b"old"),
        down.batch(&[], &[b"old"]),
        down.list(&[]),
        up.verify(b"old"),
        up.lock("a"),
        host.download().get(b"old"),
    ] {
        reply.is(503);
    }
    proxy.set(Mischief::None);
    down.get(&object).is(404);
    assert_eq!(host.stored("objects").len(), 1);
    up.put(&object).is(200);
}

#[test]
fn an_upload_that_its_client_gives_up_is_aborted() {
    let (host, object) = (Host::on_s3(""), bytes(1, 20 << 20));
    let mut wire = host.upload();
    wire.send(&[put_head(&oid(&object), object.len()), packets(&object[..18 << 20])].concat());
    wait_until("parts are under way", || host.unfinished() == 1);
    wire.end();
    assert_eq!((host.unfinished(), host.stored("objects").len()), (0, 0));
}

#[test]
fn a_store_that_hangs_or_refuses_gives_a_5xx_with_the_cause_and_no_secret() {
    let host = Host::on_s3("[storage]\ntimeout = 1s");
    let proxy = Proxy::before(&host);
    proxy.set(Mischief::Hold("HTTP"));
    host.download().get(b"x").is(503).says("timed out");

    host.configure("[storage]\ntimeout = 9s");
    let server = host.serve("");
    let closed = format!("AWS_ENDPOINT=http://127.0.0.1:{}", free_port());
    for (line, status, cause) in [
        ("AWS_SECRET_ACCESS_KEY=hidden", 500, "SignatureDoesNotMatch"),
        ("AWS_SESSION_TOKEN=hidden\nAWS_ACCESS_KEY_ID=nobody", 500, "refuses"),
        (&closed, 503, "Connection refused"),
        ("AWS_ENDPOINT=127.0.0.1", 500, "AWS_ENDPOINT"),
        ("AWS_SECRET=hidden", 500, "line 5"),
        ("AWS_ACCESS_KEY_ID=hidden\u{1}", 500, "AWS_ACCESS_KEY_ID is not plain"),
        ("AWS_SECRET_ACCESS_KEY=", 500, "no credentials"),
    ] {
        host.set_credentials(&format!("{}{line}", credentials()));
        host.download().get(b"x").is(status).says(cause).lacks("hidden");
        host.api("alice", "download").batch("download", &[b"x"]).is(status).says(cause);
    }
    server.log().lacks("hidden").lacks(&credential("AWS_SECRET_ACCESS_KEY"));
    host.set_credentials(&credentials());
    host.configure("[storage]\nurl = s3://absent-bucket");
    host.download().get(b"x").is(500).says("NoSuchBucket");
}

#[test]
fn credentials_come_from_the_environment_or_a_file_however_it_was_saved() {
    let host = Host::on_s3("");
    host.upload().put(b"x").is(200);
    let exported: String =
        credentials().lines().map(|line| format!("export {}\" # note\n", line.replacen('=', "=\"", 1))).collect();
    let profile = format!("[default]\n{}", credentials().replace("AWS_ACCESS_KEY_ID=", "aws_access_key_id = "));
    for saved in encodings(&exported).into_iter().chain([profile.into_bytes()]) {
        write(host.home.join("credentials"), saved);
        host.download().has(b"x");
    }
    write(host.config_file(), read(host.config_file()).replace("credentialsFile = ~/credentials", ""));
    let variables = credentials();
    Wire::open(host.transfer("download").envs(variables.lines().filter_map(|line| line.split_once('=')))).has(b"x");
    host.download().get(b"x").is(500).says("no credentials").says("storage.credentialsFile");
}

#[test]
fn s3_needs_a_root_and_no_repositorys_keys_fall_under_anothers() {
    let host = Host::on_s3("");
    host.upload().put(b"x").is(200);
    for name in ["game/objects", "game.git.git", "gam", "caf\u{e9} #1+%"] {
        let repo = host.init(&format!("repos/{name}.git"), &[]);
        Wire::open(&mut host.transfer_at(&repo, "upload")).put(name.as_bytes()).is(200);
        assert_eq!(host.admin("fsck --json").arg(&repo).ok().json()[0]["objects"], 1);
    }
    assert_eq!(host.report("status")["objects"], 1);
    host.sh("git init -q repos/gam").ok();
    Wire::open(&mut host.transfer_at("gam/.git", "upload")).put(b"y").is(500).says("two repositories");
    write(host.config_file(), read(host.config_file()).replace("root =", "#"));
    host.download().get(b"x").is(500).says("needs host.root");
}

#[test]
fn a_put_whose_reply_is_lost_is_not_a_conflict_with_itself() {
    let host = Host::on_s3("");
    let proxy = Proxy::before(&host);
    let mut wire = host.upload();
    for _ in ["a new lock file", "an old one"] {
        proxy.set(Mischief::LoseReply("/locks/"));
        let id = wire.lock("a").is(201).id();
        assert_eq!((proxy.hits(), wire.list(&[]).listed("lock")), (1, vec![id.clone()]));
        proxy.set(Mischief::LoseReply("/locks/"));
        wire.unlock(&id).is(200);
        assert_eq!((proxy.hits(), wire.paths(9).len()), (1, 0));
    }
}

#[test]
fn a_store_that_ignores_a_condition_is_not_trusted_with_locks() {
    for header in ["if-none-match:", "if-match:"] {
        let host = Host::on_s3("");
        Proxy::before(&host).set(Mischief::Ignore(header));
        host.upload().put(b"x").is(200);
        host.upload().lock("a").is(500).says("does not enforce conditional writes");
        host.admin("doctor").fails().says("does not enforce conditional writes");
        assert_eq!(host.stored("host").len(), 1);
    }
}

#[test]
fn with_redirect_downloads_come_from_the_bucket() {
    let host = Host::on_s3("[storage]\nredirect = true\n[ssh]\ntransfer = false");
    let (server, sshd) = (host.serve(""), host.sshd(""));
    let alice = Person::with_account(&host, &sshd, "alice");
    alice.start("server:~/repos/game");
    alice.commit("a.bin", b"art");
    alice.push().ok();
    alice.clone_from("server:~/repos/game").ok();
    alice.has("a.bin", b"art");
    server.log().lacks("GET /game.git/info/lfs/objects");
    let link = host.api("alice", "download").actions("download", b"art")["download"].clone();
    link.to_string()
        .says(&credential("AWS_ENDPOINT"))
        .says("X-Amz-Expires=600")
        .lacks(&credential("AWS_SECRET_ACCESS_KEY"));
    assert_eq!(link["header"], json!({}));
}

/// A gc that is held up at its first copy, with the lease in hand, and a second host.
fn hanging_gc() -> (Host, Host, Proxy, Child) {
    let host = Host::on_s3("[storage]\ntimeout = 10m");
    host.upload().put(b"junk").is(200);
    let (other, proxy) = (host.twin(""), Proxy::before(&host));
    proxy.set(Mischief::Hold("x-amz-copy-source:"));
    let gc = host.admin("gc --force --grace 0s game").stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("gc hangs", || proxy.hits() > 0);
    (host, other, proxy, gc)
}

#[test]
fn the_lease_is_renewed_while_its_holder_lives_and_runs_out_after_a_kill() {
    let (_host, other, _proxy, mut gc) = hanging_gc();
    let mut wire = other.upload();
    // Each waits five seconds, so together they outlast one lease.
    for reply in [wire.lock("a"), wire.put(b"x"), wire.batch(&[], &[b"junk"]), wire.lock("a")] {
        reply.is(423).says("a gc");
    }
    other.download().has(b"junk");
    assert_eq!(other.report("status")["operation"]["intent"], "CollectGarbage");
    gc.kill().and_then(|()| gc.wait()).unwrap();
    wait_until("the lease has run out", || wire.lock("a").status == 201);
    assert_eq!(other.report("gc --force --grace 0s")["trashed"]["objects"], 1);
}

#[test]
fn a_gc_whose_lease_is_forced_off_in_mid_step_takes_that_step_back() {
    let (_host, other, proxy, gc) = hanging_gc();
    other.admin("locks release --operation game").ok();
    assert_eq!(other.upload().batch(&[], &[b"junk"]).is(200).actions(), ["noop"]);
    proxy.set(Mischief::None);
    Ran::from(gc.wait_with_output().unwrap()).says("forced off");
    other.download().has(b"junk");
}

#[test]
fn a_copy_that_fails_inside_a_200_costs_no_object() {
    let host = Host::on_s3("");
    host.upload().put(b"junk").is(200);
    let proxy = Proxy::before(&host);
    for (command, kept_in) in [("gc --force --grace 0s game", "objects"), ("gc --restore game", "host/trash")] {
        for (status, code) in [(200, "ServiceUnavailable"), (404, "NoSuchKey")] {
            proxy.set(Mischief::Fail { request: "x-amz-copy-source:", status, code, times: 1 });
            host.admin(command).fails().says("that it did not make");
            assert_eq!(host.stored(kept_in).len(), 1);
        }
        host.admin(command).ok();
    }
    host.download().has(b"junk");
}

#[test]
fn a_push_over_ssh_outlasts_brief_faults_of_the_store() {
    for client in CLIENTS {
        let host = Host::on_s3("");
        let (proxy, sshd) = (Proxy::before(&host), host.sshd(""));
        let alice = client(Person::with_account(&host, &sshd, "alice"));
        alice.git("config --global --unset lfs.transfer.maxretries").ok();
        alice.start("server:~/repos/game");
        for (request, status, code, times) in
            [("PUT /", 503, "SlowDown", 6), ("HEAD /", 429, "TooManyRequests", 6), ("PUT /", 400, "RequestTimeout", 2)]
        {
            alice.commit("a.bin", code.as_bytes());
            proxy.set(Mischief::Fail { request, status, code, times });
            alice.push().ok();
            assert_eq!(proxy.hits(), times);
            host.download().has(code.as_bytes());
        }
    }
}

#[test]
fn each_kind_of_error_from_the_store_gets_its_own_status_and_advice() {
    let host = Host::on_s3("[storage]\ntimeout = 3s");
    host.upload().put(b"first").is(200);
    let proxy = Proxy::before(&host);
    for (status, code, ours, advice) in [
        (400, "RequestTimeout", 429, "try again"),
        (429, "TooManyRequests", 429, "try again"),
        (503, "SlowDown", 429, "try again"),
        (400, "XMinioAdminBucketQuotaExceeded", 507, "make room"),
        (507, "XMinioStorageFull", 507, "make room"),
        (403, "QuotaExceeded", 507, "make room"),
        (403, "RequestTimeTooSkewed", 500, "clock"),
        (400, "AuthorizationHeaderMalformed", 500, "AWS_REGION"),
        (403, "AccessDenied", 500, "credentials"),
    ] {
        proxy.set(Mischief::Fail { request: "PUT /", status, code, times: usize::MAX });
        let reply = host.upload().put(b"x").is(ours);
        assert_eq!(reply.says(code).says(advice).text().contains("credentials"), code == "AccessDenied");
    }
}
