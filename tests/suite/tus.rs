//! Resumable uploads over HTTP, and the verify action that git-lfs is spared.

use serde_json::{Value, json};

use crate::support::*;

const VERSION: &str = "Tus-Resumable: 1.0.0";

fn batch(api: &Api, headers: &[&str], transfers: Value, bytes: &[u8]) -> Value {
    let request = json!({"operation": "upload", "transfers": transfers, "objects": [described(bytes)]});
    api.send("POST", "/objects/batch", headers, request.to_string().as_bytes()).is(200).json()
}

fn action(host: &Host, user: &str, bytes: &[u8]) -> Api {
    let reply = batch(&host.api(user, "upload"), &[], json!(["basic", "tus"]), bytes);
    assert_eq!(reply["transfer"], "tus");
    Api::from(&reply["objects"][0]["actions"]["upload"])
}

fn offset(action: &Api) -> usize {
    action.send("HEAD", "", &[VERSION], b"").is(200).header("upload-offset").unwrap().parse().unwrap()
}

fn patch(action: &Api, offset: usize, bytes: &[u8]) -> Answer {
    action.send("PATCH", "", &[VERSION, &format!("Upload-Offset: {offset}")], bytes)
}

#[test]
fn an_object_arrives_in_parts_and_is_stored_only_if_the_whole_is_right() {
    for host in both_stores("") {
        let _server = host.serve("");
        let object = bytes(1, 3000);
        let upload = action(&host, "alice", &object);
        assert_eq!(patch(&upload, 0, &object[..1000]).is(204).header("upload-offset"), Some("1000"));
        assert_eq!((offset(&upload), offset(&action(&host, "bob", &object))), (1000, 0));
        assert!(host.stored("objects").is_empty());

        patch(&upload, 2000, &object[2000..]).is(409).says("1000");
        [0, 999, 3001].into_iter().for_each(|wrong| _ = patch(&upload, wrong, b"x").is(409).says("offset 1000"));
        for method in ["HEAD", "PATCH"] {
            let refusal = upload.send(method, "", &["Tus-Resumable: 0.2.2", "Upload-Offset: 1000"], b"");
            assert_eq!((refusal.status, refusal.header("tus-version")), (412, Some("1.0.0")));
        }
        upload.send("PATCH", "", &[VERSION, "Upload-Offset: 1000", "Content-Type: text/plain"], b"x").is(415);
        assert_eq!(offset(&upload), 1000);
        upload.send("PATCH", "", &[VERSION], b"").is(400).says("Upload-Offset");
        upload.send("PATCH", "", &["Upload-Offset: 0"], b"").is(400).says("Tus-Resumable");
        patch(&upload, 1000, &bytes(2, 2000)).is(409);
        assert_eq!((offset(&upload), host.stored("objects").len()), (0, 0));

        patch(&upload, 0, &object[..2999]).is(204);
        assert_eq!(patch(&upload, 2999, &object[2999..]).is(204).header("upload-offset"), Some("3000"));
        assert_eq!(offset(&upload), 3000);
        let reader = host.api("alice", "download");
        reader.has(&object);
        patch(&Api::from(&reader.actions("download", &object)["download"]), 0, &object).is(403);
    }
}

#[test]
fn stock_git_lfs_resumes_a_cut_upload() {
    for client in CLIENTS {
        let host = Host::with("[ssh]\ntransfer = false");
        let port = free_port();
        let relay = Relay::to(port);
        host.configure_more(&format!("[http]\nurl = http://127.0.0.1:{}\nlisten = 127.0.0.1:{port}", relay.port));
        let (_server, sshd) = (Daemon::start(&mut host.admin("serve"), port), host.sshd(""));
        let alice = client(Person::with_account(&host, &sshd, "alice"));
        let object = bytes(1, 30 << 20);
        alice.start("server:~/repos/game.git");
        alice.git("config lfs.tustransfers true").ok();
        alice.commit("a.bin", &object);
        relay.cut_after(&[27 << 20]);
        let sent = relay.during(|| alice.push().ok()).bytes;
        assert!((object.len()..object.len() + (8 << 20)).contains(&sent), "{sent} bytes");
        host.api("alice", "download").has(&object);
    }
}

#[test]
fn only_git_lfs_gets_no_verify_action() {
    let host = Host::with("");
    let _server = host.serve("");
    let api = host.api("alice", "upload");
    let has_verify = |agent: &str| {
        let reply = batch(&api, &[&format!("User-Agent: {agent}")], json!(["basic"]), b"a");
        assert_eq!(reply["transfer"], "basic");
        reply["objects"][0]["actions"]["verify"].is_object()
    };
    let agents = ["git-lfs/3.6.1 (GitHub; linux amd64; go 1.23)", "curl/8", "git-lfs-other/1"];
    assert_eq!(agents.map(has_verify), [false, true, true]);
}
