//! `LFS_HOST_TRACE`.

use crate::support::*;

const TRACE: (&str, &str) = ("LFS_HOST_TRACE", "1");

#[test]
fn the_server_traces_requests_and_child_processes_only_when_it_is_asked_to() {
    let host = Host::with("[locks]\nstale = warn");
    write(host.scratch("requests"), "0009lock\n000bpath=a\n0011token=hidden\n0000");
    let serve = |value| {
        let requests = std::fs::File::open(host.scratch("requests")).unwrap();
        host.transfer("upload").env(TRACE.0, value).stdin(requests).ok().err
    };
    serve("1").says("git-lfs-transfer[").says("request: lock path=a").says(" for-each-ref ").lacks("hidden");
    assert_eq!([serve(""), serve("0")], ["", ""]);
}

#[test]
fn the_client_traces_both_of_its_sides_without_the_bridges_token() {
    let host = Host::with("");
    let sshd = host.sshd("");
    let alice = Person::with_account(&host, &sshd, "alice");
    alice.start("server:~/repos/game");
    alice.commit("a.bin", b"a");
    let script = "echo $LFS_SYNC_BRIDGE; git push -q origin main";
    let ran = alice.git("lfs-sync run -- sh -c").arg(script).envs([TRACE]).ok();
    ran.err.says("run: sh -c ...").says("git-lfs-transfer ~/repos/game upload").says("bridge: POST /0/objects/batch");
    ran.err.says(&format!("request: put-object {} size=1", oid(b"a")));
    let address: serde_json::Value = serde_json::from_str(ran.out.lines().next().unwrap()).unwrap();
    ran.err.lacks(address["token"].as_str().unwrap()).lacks(address["proof"].as_str().unwrap());
}

#[test]
fn an_import_is_traced_without_the_password_in_its_url() {
    let host = Host::with("");
    let url = format!("http://alice:swordfish@127.0.0.1:{}/game.git", free_port());
    host.admin("repo import new").arg(url).envs([TRACE]).fails().says("run: git clone").lacks("swordfish");
}
