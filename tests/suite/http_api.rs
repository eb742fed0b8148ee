//! The exchanges of each generation of the HTTP API.

use std::io::Write;

use serde_json::{Value, json};

use crate::support::*;

const RULES: &str = "[repo \"game\"]\nadmin = owner\nwrite = bob, contrib:refs/heads/contrib\nread = reader";

fn served(config: &str) -> (Host, Daemon, Api) {
    let host = Host::with(&format!("{RULES}\n{config}"));
    let server = host.serve("");
    let api = host.api("owner", "upload");
    (host, server, api)
}

fn route(bytes: &[u8]) -> String {
    format!("/objects/{}", oid(bytes))
}

#[test]
fn a_batch_gives_actions_for_what_is_to_do_and_an_error_for_each_bad_object() {
    let (_host, _server, api) = served("[storage]\nmaxObjectSize = 10");
    api.upload(b"here");
    let objects = json!([
        described(b"here"), described(b""), {"oid": "1111", "size": 1}, {"oid": oid(b"x"), "size": -1},
        {"oid": oid(b"x"), "size": "1"}, {"size": 1}, described(&[0; 11]), {"oid": oid(b"here"), "size": 5},
    ]);
    let brief = |operation: &str| {
        let request = json!({"operation": operation, "transfers": ["ssh", "basic"], "ref": null, "hash_algo": "sha256", "objects": objects});
        let answer = api.post("/objects/batch", request).is(200);
        assert_eq!((answer.header("content-type"), &answer.json()["transfer"]), (Some(LFS_JSON), &json!("basic")));
        let one = |(object, sent): (&Value, &Value)| {
            assert_eq!((&object["oid"], &object["size"]), (&sent["oid"], &sent["size"]));
            object.get("actions").map_or(object["error"]["code"].clone(), |actions| {
                json!(actions.as_object().unwrap().keys().collect::<Vec<_>>())
            })
        };
        answer.json()["objects"].as_array().unwrap().iter().zip(objects.as_array().unwrap()).map(one).collect::<Value>()
    };
    assert_eq!(brief("upload"), json!([null, ["upload", "verify"], 422, 422, 422, 422, 413, ["upload", "verify"]]));
    assert_eq!(brief("download"), json!([["download"], 404, 422, 422, 422, 422, 404, 422]));

    let object = &api.batch("download", &[b"here"]).json()["objects"][0];
    assert_eq!((&object["authenticated"], &object["actions"]["download"]["expires_in"]), (&json!(true), &json!(600)));
    object["actions"]["download"]["expires_at"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    api.upload(b"");
    api.has(b"");
}

#[test]
fn a_batch_that_cannot_be_served_fails_whole() {
    let (_host, _server, api) = served("[storage]\nmaxObjectSize = 1000000t");
    let batch = |request| api.post("/objects/batch", request);
    let one = json!([described(b"x")]);
    batch(json!({"operation": "upload", "objects": [{"oid": "1", "size": 1}]})).is(422).says("bad oid");
    batch(json!({"operation": "upload", "objects": one, "hash_algo": "md5"})).is(422).says("hash algorithm");
    batch(json!({"operation": "download", "objects": one, "hash_algo": "md5"})).is(200).says("\"code\":409");
    batch(json!({"operation": "upload", "objects": one, "transfers": ["ssh"]})).is(422).says("basic");
    batch(json!({"operation": "upload", "objects": [{"oid": oid(b"x"), "size": i64::MAX}]})).is(413);
    batch(json!({"operation": "upload", "objects": [{"oid": oid(b"x"), "size": 1_u64 << 58}]})).is(507);
    batch(json!({"operation": "delete", "objects": []})).is(400).says("delete");
    batch(json!({"operation": "upload"})).is(400).says("objects");
    batch(json!({"operation": "upload", "objects": []})).is(200);
    api.batch("download", &[&b"x"[..]; 10_001]).is(413).says("10000");
    api.send("POST", "/objects/batch", &[], b"{not json").is(400).says("JSON");
    api.send("POST", "/objects/batch", &[], &vec![b' '; 20 << 20]).is(413).says("4194304");
    api.send("POST", "/objects/batch", &["Accept: text/html"], b"{}").is(406);
    api.get("/nothing").is(404);
}

#[test]
fn a_json_body_takes_little_more_memory_than_its_size() {
    let (_host, server, api) = served("");
    let before = peak_mib(&server.child);
    for (objects, status) in
        [(format!(r#"{{"oid":[{}0]}}"#, r#"{"":0},"#.repeat(590_000)), 200), ("{},".repeat(1_300_000) + "{}", 413)]
    {
        api.send(
            "POST",
            "/objects/batch",
            &[],
            format!(r#"{{"operation":"download","objects":[{objects}]}}"#).as_bytes(),
        )
        .is(status);
    }
    assert!(peak_mib(&server.child) - before < 50.0);
}

#[test]
fn rights_on_a_ref_hold_over_http() {
    let (host, _server, owner) = served("");
    let contrib = host.api("contrib", "upload");
    let request =
        |on_ref: &Value| json!({"operation": "upload", "ref": on_ref, "objects": [described(b"x")], "path": "a"});
    for on_ref in [Value::Null, json!({}), json!({"name": "refs/heads/main"})] {
        owner.post("/objects/batch", request(&on_ref)).is(200);
        contrib.post("/objects/batch", request(&on_ref)).is(403);
        contrib.post("/locks", request(&on_ref)).is(403);
        contrib.post("/locks/verify", request(&on_ref)).is(200);
    }
    contrib.send("PUT", &route(b"x"), &[], b"x").is(403);
    contrib.post("/objects", described(b"x")).is(403);
    let own = request(&json!({"name": "refs/heads/contrib"}));
    let actions = &contrib.post("/objects/batch", own.clone()).is(200).json()["objects"][0]["actions"];
    Api::from(&actions["upload"]).send("PUT", "", &[], b"x").is(200);
    contrib.post("/locks", own).is(201);
    host.api("contrib", "download").has(b"x");
}

#[test]
fn an_upload_is_checked_and_verify_tells_the_truth() {
    let (host, _server, api) = served("");
    let actions = api.actions("upload", b"right");
    let [put, verify] = ["upload", "verify"].map(|name| Api::from(&actions[name]));
    for wrong in [&b"wrong"[..], b"righ", &vec![0; 8 << 20]] {
        put.send("PUT", "", &[], wrong).is(409);
    }
    verify.post("", described(b"right")).is(404);
    assert!(host.objects().is_empty() && host.uploads().is_empty());
    let chunked = |api: &Api, route: &str| {
        let mut stream = api.open("PUT", route, &["Transfer-Encoding: chunked"]).unwrap();
        stream.write_all(b"2\r\nri\r\n3\r\nght\r\n0\r\n\r\n").unwrap();
        Answer::read(stream).unwrap()
    };
    chunked(&api, &route(b"right")).is(411);
    chunked(&put, "").is(200);
    verify.post("", described(b"right")).is(200);
    api.post("/objects/verify", json!({"oid": oid(b"right"), "size": 4})).is(409);
}

#[test]
fn a_download_resumes_from_any_range() {
    let (_host, _server, api) = served("");
    let object = bytes(1, 1_000_000);
    api.upload(&object);
    let get = |range: &str| api.send("GET", &route(&object), &[&format!("Range: {range}")], b"");
    for (range, first, last) in
        [("0-0", 0, 0), ("300000-", 300_000, 999_999), ("5-2000000", 5, 999_999), ("-10", 999_990, 999_999)]
    {
        let answer = get(&format!("bytes={range}")).is(206);
        assert_eq!(answer.header("content-range").unwrap(), format!("bytes {first}-{last}/1000000"));
        assert!(answer.body == object[first..=last]);
    }
    for range in ["bytes=1000000-", "bytes=2000000-3000000", "bytes=-0"] {
        assert_eq!(get(range).is(416).header("content-range"), Some("bytes */1000000"));
    }
    for ignored in ["bytes=5-1", "bytes=0-1,3-4", "lines=1-2"] {
        assert!(get(ignored).is(200).body == object);
    }
    let head = api.send("HEAD", &route(&object), &[], b"").is(200);
    assert_eq!((head.header("content-length"), head.body.len()), (Some("1000000"), 0));
    api.send("GET", &route(b"absent"), &[], b"").is(404);
    api.send("GET", "/objects/..%2Fconfig", &[], b"").is(422);
}

#[test]
fn downloads_that_share_a_connection_each_get_their_own_bytes() {
    let (host, _server, api) = served("");
    let objects = [bytes(1, 5 << 20), bytes(2, 10), Vec::new(), bytes(3, (2 << 20) + 1)];
    let mut curl = host.command("curl");
    for (n, object) in objects.iter().enumerate() {
        api.upload(object);
        for (option, file) in [("--head", "head".to_owned()), ("--get", n.to_string())] {
            curl.args([
                "-fsS",
                "-w",
                "%{num_connects}",
                "-H",
                &format!("Authorization: {}", api.authorization),
                option,
                "-o",
                &file,
            ]);
            curl.arg(format!("{}{}", api.href, route(object))).arg("--next");
        }
    }
    assert_eq!(curl.args(["-so", "health", &api.href.replace("game.git/info/lfs", "healthz")]).ok().out, "10000000");
    assert!(
        objects.iter().enumerate().all(|(n, object)| std::fs::read(host.home.join(n.to_string())).unwrap() == *object)
    );
}

#[test]
fn locks_are_made_listed_verified_and_removed() {
    let (host, _server, owner) = served("");
    let bob = host.api("bob", "upload");
    let lock = bob.post("/locks", json!({"path": "a b&c.psd", "ref": {"name": "refs/heads/x"}})).is(201).json()["lock"]
        .clone();
    assert_eq!((&lock["path"], &lock["owner"]), (&json!("a b&c.psd"), &json!({"name": "bob"})));
    assert_eq!(owner.lock("A B&C.psd").is(409).json()["lock"], lock);
    let second = owner.lock("other").is(201).json()["lock"].clone();
    owner.lock("../x").is(400).says("climbs out");

    let reader = host.api("reader", "download");
    let id = lock["id"].as_str().unwrap();
    for query in ["path=a+b%26c.psd&id=&cursor=&limit=&refspec=x", &format!("id={id}")] {
        assert_eq!(reader.get(&format!("/locks?{query}")).is(200).json(), json!({"locks": [lock]}));
    }
    assert_eq!(reader.get("/locks?path=none").is(200).json(), json!({"locks": []}));
    reader.get("/locks?limit=-1").is(400).says("bad limit");
    let cursor = reader.get("/locks?limit=1").json()["next_cursor"].clone();
    assert_eq!(reader.get(&format!("/locks?cursor={}", cursor.as_str().unwrap())).json()["locks"][0]["id"], cursor);
    assert_eq!(bob.post("/locks/verify", json!({"limit": 1})).json()["next_cursor"], cursor);
    assert_eq!(
        bob.post("/locks/verify", json!({"cursor": ""})).is(200).json(),
        json!({"ours": [lock], "theirs": [second]})
    );

    let unlock = |api: &Api, lock: &Value, force| {
        api.post(&format!("/locks/{}/unlock", lock["id"].as_str().unwrap()), json!({"force": force}))
    };
    unlock(&bob, &second, true).is(403).says("locked by owner");
    unlock(&owner, &lock, false).is(403).says("--force");
    assert_eq!(unlock(&owner, &lock, true).is(200).json()["lock"]["id"], id);
    unlock(&owner, &lock, true).is(404);
    unlock(&owner, &second, false).is(200);
}

#[test]
fn the_api_with_links_uploads_and_describes() {
    let (host, _server, api) = served("");
    api.get(&route(b"v1")).is(404);
    api.with("Bearer bad").get(&route(b"v1")).is(401);
    host.api("reader", "download").post("/objects", described(b"v1")).is(403);
    let links = api.post("/objects", described(b"v1")).is(202).json()["_links"].clone();
    assert!(links["download"].is_null());
    Api::from(&links["upload"]).send("PUT", "", &[], b"v1").is(200);
    Api::from(&links["verify"]).post("", described(b"v1")).is(200);
    for answer in [api.post("/objects", described(b"v1")), api.get(&route(b"v1"))] {
        let object = answer.is(200).json();
        assert_eq!(
            (&object["oid"], &object["size"], &object["_links"]["upload"]),
            (&json!(oid(b"v1")), &json!(2), &Value::Null)
        );
        assert_eq!(object["_links"]["self"]["href"], format!("{}{}", api.href, route(b"v1")));
        assert_eq!(Api::from(&object["_links"]["download"]).send("GET", "", &[], b"").is(200).body, b"v1");
    }
}

#[test]
fn git_media_uploads_and_downloads() {
    let (host, _server, api) = served("");
    let reader = host.api("reader", "download");
    let elsewhere = Api { href: api.href.replace("game", "absent"), ..api.clone() };
    let media = |api: &Api, method, body: &[u8]| {
        api.send(method, &route(b"media"), &["Accept: application/vnd.git-media"], body)
    };
    media(&api, "GET", b"").is(404);
    media(&api, "OPTIONS", b"").is(200);
    for method in ["OPTIONS", "PUT"] {
        media(&reader, method, b"media").is(403);
        media(&elsewhere, method, b"media").is(404);
    }
    for (body, status) in [(b"wrong", 409), (b"media", 201), (b"media", 200)] {
        media(&api, "PUT", body).is(status);
    }
    let framed = media(&reader, "GET", b"").is(200);
    let mark = framed.header("content-type").unwrap().strip_prefix("application/vnd.git-media; header=").unwrap();
    assert_eq!(framed.text(), format!("--{mark}\nmedia"));
    let metadata = reader.send("GET", &route(b"media"), &["Accept: application/vnd.git-media+json"], b"").is(200);
    assert_eq!(
        (metadata.header("content-type"), metadata.json()),
        (Some("application/vnd.git-media+json"), described(b"media"))
    );
}

#[test]
fn the_first_lock_api_has_its_fields_and_asks_for_the_last_commit() {
    let (host, _server, api) = served("");
    let alice = Person::new(&host, "alice");
    alice.start(host.repo.to_str().unwrap());
    let commit = |file: &str, text: &str| {
        alice.commit(file, text.as_bytes());
        alice.git("push --no-verify origin HEAD").ok();
        alice.git("rev-parse HEAD").ok().out.trim().to_owned()
    };
    let [old, changed, later] = [commit("a.txt", "1"), commit("a.txt", "2"), commit("b.txt", "1")];
    alice.git("checkout -qb side").ok();
    let on_side = commit("a.txt", "3");
    let lock = |path: &str, have: &str, on_ref: Value| {
        let committer = json!({"name": "Someone Else", "email": "else@example.com"});
        api.post("/locks", json!({"path": path, "remote": "origin", "latest_remote_commit": have, "committer": committer, "ref": on_ref}))
    };
    for have in [&old, "d3adbeef"] {
        assert_eq!(lock("/A.txt", have, Value::Null).is(400).json()["commit_needed"], changed);
    }
    assert_eq!(lock("a.txt", &later, json!({"name": "refs/heads/side"})).is(400).json()["commit_needed"], on_side);
    lock("a.txt", "--all", Value::Null).is(400).says("bad commit");
    lock("*.txt", &old, Value::Null).is(201);

    let made = lock("/a.txt", &later[..8], Value::Null).is(201).json()["lock"].clone();
    assert_eq!((&made["committer"]["name"], &made["commit_sha"]), (&json!("owner"), &json!(later[..8])));
    let conflict = lock("a.txt", &later, Value::Null).is(409).json();
    assert_eq!((&conflict["lock"], &conflict["error"]), (&made, &conflict["message"]));
    assert_eq!(api.get("/locks?path=a.txt").json()["locks"], json!([made]));
    let id = made["id"].as_str().unwrap();
    assert!(
        api.send("POST", &format!("/locks/{id}/unlock"), &[], b"").is(200).json()["lock"]["unlocked_at"].is_string()
    );

    write(host.repo.join(format!("lfs/host/locks/{}.json", &id[..2])), "damaged");
    for answer in [api.lock("a.txt"), api.post(&format!("/locks/{id}/unlock"), json!({})), api.get("/locks")] {
        answer.is(500).json()["error"].as_str().unwrap().says("damaged");
    }
    assert_eq!(api.get("/locks").json()["locks"], json!([]));
}
