//! What a running HTTP server makes of changes: tokens, the configuration, the certificate, and public projects.

use std::io::Write;

use serde_json::json;

use super::*;

fn token(host: &Host, words: &str) -> Api {
    let href = host.command("git").args(["config", "-f"]).arg(host.config_file()).arg("http.url").ok().out;
    let token = host.admin(&format!("token {words}")).ok().out;
    Api { href: format!("{}/game.git/info/lfs", href.trim()), authorization: format!("Bearer {}", token.trim()) }
}

#[test]
fn a_revoked_token_stops_working_and_so_do_its_actions() {
    let host = Host::with(AUDIT);
    let _server = host.serve("");
    let [first, other] = ["nightly", "other"].map(|label| token(&host, &format!("ci game upload --name {label}")));
    first.upload(b"a");
    let action = Api::from(&first.actions("download", b"a")["download"]);
    host.admin("token ci game upload --name nightly").fails().says("has the label nightly already");
    let listed = host.admin("tokens list --json").ok();
    listed.lacks(&first.authorization[7..]);
    assert_eq!([&listed.json()[0]["name"], &listed.json()[0]["user"]], ["nightly", "ci"]);

    host.admin("tokens revoke nightly").ok();
    host.admin("tokens list").ok().says("other  ci  game  upload").lacks("nightly");
    let second = token(&host, "ci game upload --name nightly");
    first.get("/locks").is(401).says("revoked");
    action.send("GET", "", &[], b"").is(401);
    [second, other].iter().for_each(|api| api.has(b"a"));
    assert_eq!(host.changes(), ["token", "token", "upload", "token-revoke", "token"]);
}

#[test]
fn a_token_has_no_right_that_its_user_has_lost_unless_a_forge_gave_it() {
    let host = Host::with("[repo \"game\"]\nwrite = bob, carol");
    let _server = host.serve("");
    let key = host.add_user("bob").key_file();
    host.add_user("carol");
    let (bob, carol) = (host.api("bob", "upload"), token(&host, "carol game upload"));
    let mut by_forge = host.command("git-lfs-authenticate");
    by_forge.args(["game", "upload"]).env("LFS_HOST_USER", "dave").env("LFS_HOST_ROLE", "write");
    let dave = Api::from(&by_forge.ok().json());
    let put = Api::from(&bob.actions("upload", b"late")["upload"]);

    host.admin("grant bob read game").ok();
    put.send("PUT", "", &[], b"late").is(403);
    bob.get("/locks").is(200);
    host.admin("grant bob:contrib write game").ok();
    bob.lock("a").is(403).says("only to refs/heads/contrib");
    host.admin("grant bob admin game").ok();
    let id = dave.lock("dave's").is(201).json()["lock"]["id"].as_str().unwrap().to_owned();
    bob.post(&format!("/locks/{id}/unlock"), json!({"force": true})).is(403);
    host.admin("revoke bob game").ok();
    bob.get("/locks").is(401).says("lost access");

    host.admin("grant bob write game").ok();
    host.admin("user remove bob").ok();
    host.admin("token bob game upload").fails().says("no longer a user");
    host.admin("user add bob").arg(key).ok();
    bob.get("/locks").is(401).says("removed");
    host.api("bob", "upload").get("/locks").is(200);

    host.command("git").args(["config", "-f"]).arg(host.config_file()).args(["--remove-section", "user.carol"]).ok();
    carol.get("/locks").is(401).says("removed");
    dave.upload(b"still");
}

#[test]
fn a_broken_configuration_refuses_new_requests_but_drops_no_transfer() {
    let host = Host::with("");
    let server = host.serve("");
    let (api, object, valid) = (host.api("bob", "upload"), bytes(1, 100_000), read(host.config_file()));
    let mut upload = api.open("PUT", &format!("/objects/{}", oid(&object)), &["Content-Length: 100000"]).unwrap();
    upload.write_all(&object[..1000]).unwrap();
    wait_until("the upload has begun", || !host.uploads().is_empty());

    host.configure_more("idleTimout = 1m");
    api.get("/locks").is(500).says("configuration").lacks("idleTimout");
    server.log().says("did you mean idleTimeout?");
    host.command("curl").args(["-f", &format!("http://127.0.0.1:{}/healthz", server.port)]).fails().says("error: 500");
    upload.write_all(&object[1000..]).unwrap();
    Answer::read(upload).unwrap().is(200);

    write(host.config_file(), format!("{valid}[storage]\nmaxObjectSize = 1k"));
    api.has(&object);
    api.batch("upload", &[&bytes(2, 2000)]).is(413);
}

#[test]
fn a_renewed_certificate_is_used_once_its_key_is_there_too() {
    let (host, port) = (Host::with(""), free_port());
    crate::http_server::make_certificate(&host);
    host.sh("cp tls.pem old.pem; mv tls.pem used.pem; mv tls.key used.key").ok();
    host.configure(&format!(
        "[http]\nurl = https://x\nlisten = 127.0.0.1:{port}\ntlsCert = ~/used.pem\ntlsKey = ~/used.key"
    ));
    let server = Daemon::start(&mut host.admin("serve"), port);
    let accepts = |trusted| {
        host.sh(&format!("curl -fsS --cacert {trusted} https://127.0.0.1:{port}/healthz")).run().code == Some(0)
    };
    crate::http_server::make_certificate(&host);
    host.sh("cp tls.pem used.pem").ok();
    assert_eq!(["old.pem", "tls.pem"].map(accepts), [true, false]);
    server.log().says("the old one stays in use");
    host.sh("cp tls.key used.key").ok();
    assert_eq!(["old.pem", "tls.pem"].map(accepts), [false, true]);
}

#[test]
fn strangers_can_download_from_a_public_project_and_do_nothing_else() {
    let host = Host::with("[locks]\nstale = warn\n[repo \"**\"]\nwrite = @all");
    let _server = host.serve("");
    host.admin("repo create private").ok();
    let alice = Person::new(&host, "alice");
    host.upload_as("alice").put(b"art").is(200);
    host.point_to("main", &[b"art"]);
    host.import(
        &host.repo,
        &history(
            "attributes",
            [vec![(".gitattributes".into(), "*.bin filter=lfs".into()), ("0.bin".into(), pointer(b"art"))]],
        ),
    );
    let stranger = host.api("alice", "download").with("");
    stranger.batch("download", &[b"art"]).is(401);

    host.admin("grant @anonymous read g*").ok().says("@anonymous gains access to game");
    host.admin("doctor").run().says("anyone can download the objects of game");
    alice.git(&format!("-c lfs.url={} clone -qb attributes {} .", stranger.href, host.repo.display())).ok();
    alice.has("0.bin", b"art");
    let action = Api::from(&stranger.actions("download", b"art")["download"]);
    let object = format!("/objects/{}", oid(b"new"));
    for answer in [
        stranger.batch("upload", &[b"new"]),
        stranger.send("PUT", &object, &[], b"new"),
        stranger.post("/objects", described(b"new")),
        stranger.post("/objects/verify", described(b"art")),
        stranger.get("/locks"),
        stranger.lock("a"),
        stranger.post("/locks/verify", json!({})),
        stranger.get("/operation-lock"),
        stranger.get(""),
    ] {
        answer.is(401);
    }
    let [private, absent, absent_but_matching] = ["private", "absent", "gone"].map(|name| {
        let api = Api { href: stranger.href.replace("game", name), ..stranger.clone() };
        api.batch("download", &[b"art"]).is(401).json()["message"].clone()
    });
    assert!(private == absent && private == absent_but_matching);
    assert_eq!(files(host.repo.join("lfs/host/receipts")).len(), 2);

    host.configure_more("[http]\nanonymousRate = 1");
    let refused = (0..1000).map(|_| action.send("GET", "", &[], b"")).find(|answer| answer.status != 200);
    assert!(refused.unwrap().is(429).header("retry-after").is_some());
    host.api("alice", "download").has(b"art");
    host.admin("revoke @anonymous g*").ok();
    action.send("GET", "", &[], b"").is(401);
}

#[test]
fn a_group_that_happens_to_be_named_anonymous_makes_nothing_public() {
    let host = Host::with("[group \"anonymous\"]\nmember = bob\n[repo \"game\"]\nread = @anonymous");
    let _server = host.serve("");
    host.api("bob", "download").with("").batch("download", &[b"a"]).is(401);
}

#[test]
fn a_token_ends_with_the_key_that_fetched_it() {
    let host = Host::with("");
    let _server = host.serve("");
    let sshd = host.sshd("ExposeAuthInfo yes\nForceCommand git-lfs-shell");
    let desktop = host.add_user("alice").via(&sshd);
    let laptop = Person::new(&host, "laptop").via(&sshd);
    host.admin("user add alice").arg(laptop.key_file()).ok();
    let [kept, lost] = [&desktop, &laptop].map(|person| {
        person.authorize(&host, "");
        Api::from(&person.ssh("git-lfs-authenticate game upload").ok().json())
    });
    let mut by_line = host.command("git-lfs-shell");
    by_line.args(["--key", &fingerprint(&laptop), "-c", "git-lfs-authenticate game upload"]);
    let by_line = Api::from(&by_line.ok().json());
    let action = Api::from(&lost.actions("upload", b"late")["upload"]);

    host.admin("user remove alice --key").arg(fingerprint(&laptop)).ok();
    for answer in [lost.get("/locks"), by_line.get("/locks"), action.send("PUT", "", &[], b"late")] {
        answer.is(401).says("the key that fetched it was removed");
    }
    kept.upload(b"a");
}

#[test]
fn the_list_of_tokens_tells_which_have_ended_and_their_labels_are_free_again() {
    let host = Host::with("[http]\nurl = http://localhost");
    host.admin("token ci game download --name nightly").ok();
    assert!(host.admin("tokens list --json").ok().json()[0]["ended"].is_null());
    host.admin("repo rename game new").ok();
    host.admin("tokens list").ok().says("ended, because its repository was renamed").lacks("expires");
    host.admin("token ci new download --name nightly").ok();
    host.admin("tokens list").ok().says("ci  new  download  expires");
}

#[test]
fn a_token_that_was_fetched_during_a_removal_does_not_pass_to_the_next_user_of_the_name() {
    let host = Host::with("");
    let _server = host.serve("");
    host.admin("user add bob").ok();
    let before = read(host.config_file());
    host.admin("user remove bob").ok();
    // The name is retired first, so for a moment the configuration still has the user.
    let after = read(host.config_file());
    write(host.config_file(), before);
    let late = host.api("bob", "upload");
    write(host.config_file(), after);
    host.admin("user add bob").ok();
    late.get("/locks").is(401).says("removed");
}

#[test]
fn the_rate_limit_slows_a_public_clone_of_many_files_without_refusing_it() {
    let host = Host::with("[repo \"game\"]\nwrite = alice\nread = @anonymous");
    let server = host.serve("");
    host.configure_more("[http]\nanonymousRate = 20");
    let objects: Vec<Vec<u8>> = (0..200).map(|seed| bytes(seed, 20)).collect();
    let mut files = vec![(".gitattributes".into(), "*.bin filter=lfs".into())];
    for (index, object) in objects.iter().enumerate() {
        host.plant(&object_path(object), object);
        files.push((format!("{index}.bin"), pointer(object)));
    }
    host.import(&host.repo, &history("main", [files]));
    let (stranger, url) = (Person::new(&host, "stranger"), host.api("alice", "download").href);
    stranger.git(&format!("-c lfs.url={url} clone -qb main {} .", host.repo.display())).ok();
    stranger.has("199.bin", &objects[199]);
    server.log().lacks(" 429 ");
}

#[test]
fn a_key_that_is_added_again_gets_a_warning_and_not_its_old_tokens() {
    let host = Host::with("");
    let (_server, bob) = (host.serve(""), host.add_user("bob"));
    let fetch = || {
        let mut shell = host.command("git-lfs-shell");
        shell.args(["--user", "bob", "--key", &fingerprint(&bob), "-c", "git-lfs-authenticate game upload"]);
        Api::from(&shell.ok().json())
    };
    let old = fetch();
    old.get("/locks").is(200);
    host.admin("user remove bob --key").arg(fingerprint(&bob)).ok();
    host.admin("user add bob").arg(bob.key_file()).ok().says("was removed earlier, as a key of bob");
    old.get("/locks").is(401).says("the key that fetched it was removed");
    fetch().get("/locks").is(200);

    let other = read(Person::new(&host, "other").key_file());
    for glue in ["", " ", " from=\"10.0.0.1\" "] {
        write(host.home.join("two.pub"), format!("{}{glue}{other}", read(bob.key_file()).trim()));
        host.admin("user add bob two.pub").fails().says("a second key follows the first");
    }
}
