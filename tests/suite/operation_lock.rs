//! The operation lock, held by a real gc that is stopped in the middle of its work.

use std::process::{Child, Stdio};

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

const JUNK: usize = 250;

fn with_much_junk() -> Host {
    let host = crate::upkeep::with_junk();
    host.configure("[repo \"game\"]\nwrite = bob, olga\nadmin = alice");
    (1..JUNK).for_each(|n| write(host.object_file(&n.to_be_bytes()), n.to_be_bytes()));
    host.age_objects();
    host
}

fn trash(host: &Host) -> usize {
    files(host.repo.join("lfs/host/trash")).len()
}

/// A gc of olga's that strace stops at its 150th rename, which is in its second step.
struct StoppedGc(Child);

impl StoppedGc {
    fn start(host: &Host) -> Self {
        let strace = ["strace", "-D", "-o", "/dev/null", "-e", "inject=/^rename:signal=STOP:when=150"];
        let gc = wrapped(&strace, host.admin("gc game").env("LFS_HOST_USER", "olga"))
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn();
        let gc = Self(gc.unwrap());
        wait_until("gc is half-way", || trash(host) >= 149);
        gc
    }

    fn resume(&mut self) -> String {
        wait_until("gc has ended", || {
            signal(&self.0, Signal::CONT);
            self.0.try_wait().unwrap().is_some()
        });
        std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap()
    }
}

impl Drop for StoppedGc {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn writes_get_423_on_both_fronts_while_reads_go_on_and_a_kill_ends_the_lock() {
    let host = with_much_junk();
    let _server = host.serve("");
    let api = host.api("bob", "upload");
    let id = host.upload_as("bob").lock("held").id();
    assert!(api.get("").is(200).json()["lock"].is_null());
    api.get("/operation-lock").is(404);
    let mut earlier = host.upload_as("bob");
    earlier.put(b"kept").is(200);
    let gc = StoppedGc::start(&host);
    earlier.send(&[&put_head(&oid(b"y"), 1), &packets(b"y"), FLUSH].concat());

    let lock = api.get("/operation-lock").is(200).json();
    let own = format!("{}/operation-lock", api.href);
    assert_eq!(
        lock["links"],
        json!([{"rel": "self", "href": own}, {"rel": "parent", "href": api.href}, {"rel": "delete", "href": own}])
    );
    assert_eq!(
        [&lock["actor"]["name"], &lock["intent"], &lock["code"]],
        [&json!("olga"), &json!("CollectGarbage"), &json!(1)]
    );
    jiff::fmt::rfc2822::parse(lock["created"].as_str().unwrap()).unwrap();
    assert_eq!(api.get("").json()["lock"], lock);
    assert_eq!(host.report("status")["operation"]["created"], lock["created"]);
    api.has(b"kept");
    api.get("/locks").is(200);
    Wire::open(host.transfer("download").env("LFS_HOST_USER", "bob")).has(b"kept");
    in_parallel(8, |write| {
        let mut wire = host.upload_as("bob");
        let over_http = |answer: Answer| assert_eq!(answer.is(423).json()["links"], lock["links"]);
        let over_ssh = |reply: Reply| reply.is(423).says("a gc that olga started").says("\"code\":1").text().clear();
        match write {
            0 => over_ssh(wire.batch(&[], &[b"kept"])),
            1 => over_ssh(wire.put(b"x")),
            2 => over_ssh(wire.lock("x")),
            3 => over_ssh(wire.unlock(&id)),
            4 => over_http(api.batch("upload", &[b"x"])),
            5 => over_http(api.send("PUT", &format!("/objects/{}", oid(b"x")), &[], b"x")),
            6 => over_http(api.lock("x")),
            _ => host.admin("gc game").fails().says("a gc that olga started").text().clear(),
        }
    });
    earlier.reply().unwrap().is(423);
    assert!(host.uploads().is_empty());
    api.send("POST", "/operation-lock", &[], b"").is(404);

    drop(gc);
    api.get("/operation-lock").is(404);
    api.upload(b"x");
    assert_eq!(host.objects().len() + trash(&host), JUNK + 2);
    host.admin("gc game").ok();
    assert_eq!((host.objects().len(), trash(&host)), (2, JUNK));
}

#[test]
fn a_write_that_waits_goes_on_when_the_work_ends() {
    let host = with_much_junk();
    let mut gc = StoppedGc::start(&host);
    let mut wire = host.upload_as("bob");
    wire.send(&[&lines(&["lock", "path=a"]), FLUSH].concat());
    assert_eq!(gc.resume(), "");
    wire.reply().unwrap().is(201);
    assert_eq!(trash(&host), JUNK);
}

#[test]
fn its_owner_or_an_admin_forces_it_off_and_the_work_stops_at_a_safe_point() {
    for forcer in ["olga", "alice", "the command"] {
        let host = with_much_junk();
        let _server = host.serve("");
        let mut gc = StoppedGc::start(&host);
        let delete = |user, operation| host.api(user, operation).send("DELETE", "/operation-lock", &[], b"");
        delete("bob", "upload").is(403).says("olga");
        delete("alice", "download").is(403);
        if forcer == "the command" {
            host.admin("locks release game --operation").ok().says("forced off a gc");
        } else {
            delete(forcer, "upload").is(204);
        }
        delete("alice", "upload").is(404);
        gc.resume().says("forced off");
        assert_eq!((trash(&host), host.objects().len()), (200, JUNK + 1 - 200));
        host.upload_as("bob").lock("a").is(201);
    }
}
