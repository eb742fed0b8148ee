//! `git-lfs-authenticate`, the secret, and what a token does not open.

use std::os::unix::fs::MetadataExt;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use crate::support::*;

fn secret_file(host: &Host) -> std::path::PathBuf {
    host.config_file().with_file_name("secret")
}

fn claims(token: &str) -> Value {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap()).unwrap()).unwrap()
}

#[test]
fn authenticate_prints_the_escaped_href_a_token_and_its_expiry() {
    let host = Host::with("[http]\nurl = https://example.com/lfs/\ntokenLifetime = 5m");
    host.init("repos/art/my caf\u{e9}#1.git", &[]);
    let link =
        host.command("git-lfs-authenticate").args(["/art/my", "caf\u{e9}#1", "download", &oid(b"x")]).ok().json();
    assert_eq!(link["href"], "https://example.com/lfs/art/my%20caf%C3%A9%231.git/info/lfs");
    assert_eq!(link["expires_in"], 300);
    let claims = claims(link["header"]["Authorization"].as_str().unwrap());
    assert_eq!(claims["exp"], link["expires_at"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second());
    assert_eq!((&claims["sub"], &claims["operation"]), (&json!(account()), &json!("download")));
    claims.to_string().lacks(host.home.to_str().unwrap());
}

#[test]
fn each_program_says_when_the_host_offers_only_the_other_way() {
    let host = Host::with("");
    let ran = host.command("git-lfs-authenticate").args(["game", "upload"]).fails();
    assert_eq!(ran.says("SSH only").says("git-lfs 3.0").err.lines().count(), 1);
    host.configure("[ssh]\ntransfer = false");
    assert_eq!(host.transfer("download").fails().says("HTTP only").out, "");
}

#[test]
fn a_token_is_refused_for_a_name_that_the_server_would_take_for_another_repository() {
    let host = Host::with("[http]\nurl = http://example.com");
    host.sh("git init -q repos/game").ok();
    host.command("git-lfs-authenticate")
        .args(["game/.git", "upload"])
        .fails()
        .says("two repositories have the name game");
    host.command("git-lfs-authenticate").args(["game.git", "upload"]).ok();
}

#[test]
fn programs_that_start_together_agree_on_one_private_secret() {
    let host = Host::with("");
    let _server = host.serve("");
    let old = host.api("alice", "download");
    std::fs::remove_file(secret_file(&host)).unwrap();
    for api in in_parallel(16, |_| host.api("alice", "download")) {
        api.get("/locks").is(200);
    }
    old.get("/locks").is(401);
    assert_eq!(secret_file(&host).metadata().unwrap().mode() & 0o777, 0o600);
    assert_eq!(files(host.home.join(".config")).len(), 2);
}

#[test]
fn a_secret_that_is_short_or_open_to_all_is_refused() {
    let host = Host::with("[http]\nurl = http://127.0.0.1\nlisten = 127.0.0.1:0");
    for (secret, mode, cause) in
        [("short\n".to_owned(), 0o600, "shorter than 32"), ("s".repeat(40), 0o644, "open to all")]
    {
        write(secret_file(&host), &secret);
        chmod(secret_file(&host), mode);
        host.command("git-lfs-authenticate").args(["game", "upload"]).fails().says(cause);
        host.admin("serve").fails().says(cause);
    }
}

#[test]
fn a_secret_that_cannot_be_made_is_named_by_its_key_and_not_its_path() {
    let host = Host::with("[http]\nurl = http://127.0.0.1\nsecretFile = ~/absent/secret");
    let ran = host.command("git-lfs-authenticate").args(["game", "upload"]).fails();
    ran.says("http.secretFile: its directory does not exist").lacks("absent");
}

#[test]
fn the_token_command_checks_rights_and_its_token_works_as_a_basic_password() {
    let host = Host::with("[repo \"game\"]\nread = ci");
    let server = host.serve("");
    host.admin("token ci game upload").fails().says("ci may read");
    host.admin("token eve game download").fails().says("does not exist");
    let token = host.admin("token ci game download --lifetime 2d").ok().out.trim().to_owned();
    let left = claims(&token)["exp"].as_i64().unwrap() - jiff::Timestamp::now().as_second();
    assert!((172_000..=172_800).contains(&left));
    let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("anything:{token}")));
    host.api("ci", "download").with(&basic).get(&format!("/locks?token={token}")).is(200);
    server.log().says("ci GET /game.git/info/lfs/locks 200").lacks(&token[token.len() - 20..]);
}

#[test]
fn a_token_that_is_expired_altered_or_unsigned_gets_401() {
    let host = Host::with("");
    let _server = host.serve("");
    let api = host.api("alice", "download");
    let parts: Vec<_> = api.authorization.trim_start_matches("Bearer ").split('.').collect();
    let good = claims(&api.authorization);
    let changed = |key: &str, value: Value| {
        let mut claims = good.clone();
        claims[key] = value;
        claims
    };
    let secret = read(secret_file(&host));
    let sign = |algorithm, claims: &Value, secret: &str| {
        jsonwebtoken::encode(
            &Header::new(algorithm),
            claims,
            &EncodingKey::from_secret(secret.trim().as_bytes()).unwrap(),
        )
        .unwrap()
    };
    let encode = |value: Value| BASE64_URL_SAFE_NO_PAD.encode(value.to_string());
    api.with(&format!("Bearer {}", sign(Algorithm::HS256, &good, &secret))).get("/locks").is(200);
    for token in [
        sign(Algorithm::HS256, &changed("exp", json!(jiff::Timestamp::now().as_second() - 2)), &secret),
        sign(Algorithm::HS256, &changed("exp", Value::Null), &secret),
        sign(Algorithm::HS512, &good, &secret),
        sign(Algorithm::HS256, &good, "another secret"),
        format!("{}.{}.{}", parts[0], encode(changed("operation", json!("upload"))), parts[2]),
        format!("{}.{}.", encode(json!({"alg": "none"})), parts[1]),
        format!("{}.{}.", parts[0], parts[1]),
    ] {
        api.with(&format!("Bearer {token}")).get("/locks").is(401).lacks(&token);
    }
    for authorization in ["", "Basic !", "Digest x"] {
        assert_eq!(
            api.with(authorization).get("/locks").is(401).header("lfs-authenticate"),
            Some("Basic realm=\"Git LFS\"")
        );
    }
}

#[test]
fn a_token_opens_only_its_repository_operation_object_and_action() {
    let host = Host::with("");
    host.init("repos/other.git", &[]);
    let _server = host.serve("");
    let (up, down) = (host.api("alice", "upload"), host.api("alice", "download"));
    up.upload(b"one");
    up.upload(b"two");
    for name in ["other", "absent", "other.git/../game", "x/game"] {
        Api { href: up.href.replace("game", name), ..up.clone() }
            .get("/locks")
            .is(404)
            .says("for the repository game alone");
    }
    let route = |bytes: &[u8]| format!("/objects/{}", oid(bytes));
    down.batch("upload", &[b"new"]).is(403);
    down.send("PUT", &route(b"new"), &[], b"new").is(403);
    down.lock("a").is(403);
    down.post("/locks/verify", json!({})).is(403);

    let actions = up.actions("upload", b"new");
    let token = |link: &Value| up.with(&Api::from(link).authorization);
    let [get, put, verify] =
        [&up.actions("download", b"one")["download"], &actions["upload"], &actions["verify"]].map(token);
    for api in [&get, &put, &verify] {
        api.send("GET", &route(b"two"), &[], b"").is(403);
        api.send("PUT", &route(b"two"), &[], b"two").is(403);
        api.post("/objects/verify", described(b"two")).is(403);
        api.batch("download", &[b"one"]).is(403);
        api.get("/locks").is(403);
    }
    get.send("PUT", &route(b"one"), &[], b"one").is(403);
    verify.send("PUT", &route(b"new"), &[], b"new").is(403);
    put.send("GET", &route(b"new"), &[], b"").is(403);
    // It gives the bytes, never a fresh token.
    assert_eq!(get.get(&route(b"one")).is(200).body, b"one");
    assert_eq!(host.objects().len(), 2);
}

#[test]
fn an_action_outlasts_the_other_transfers_of_its_batch_by_up_to_a_week() {
    let host = Host::with("");
    let _server = host.serve("");
    let api = host.api("alice", "upload");
    api.upload(b"stored");
    api.upload(b"stored too");
    let lifetime = |operation: &str, objects: &[&[u8]]| {
        let link = api.batch(operation, objects).is(200).json()["objects"][0]["actions"][operation].clone();
        let expires_at: jiff::Timestamp = link["expires_at"].as_str().unwrap().parse().unwrap();
        assert_eq!(claims(&Api::from(&link).authorization)["exp"], expires_at.as_second());
        link["expires_in"].as_u64().unwrap()
    };
    let large = bytes(1, 80 << 10);
    assert_eq!(lifetime("upload", &[&large]), 600);
    assert_eq!(lifetime("upload", &[&large, b"stored"]), 600);
    assert_eq!(lifetime("upload", &[b"new", &large]), 600 + 300 + 10);
    assert_eq!(lifetime("download", &[b"stored", b"absent"]), 600);
    assert_eq!(lifetime("download", &[b"stored", b"stored too"]), 600 + 300);
    let many: Vec<_> = (0..2100).map(|n| n.to_string()).collect();
    assert_eq!(lifetime("upload", &many.iter().map(String::as_bytes).collect::<Vec<_>>()), 600 + 7 * 24 * 3600);
}
