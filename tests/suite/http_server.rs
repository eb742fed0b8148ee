//! The HTTP server with stock git-lfs, behind TLS and nginx, and with slow and many clients.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread::{self, sleep};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

pub fn make_certificate(host: &Host) {
    host.sh("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test \
             -addext subjectAltName=IP:127.0.0.1 -keyout tls.key -out tls.pem")
        .ok();
}

fn stock_git_lfs_works_through(host: &Host, server: &Daemon) {
    host.configure_more("[ssh]\ntransfer = false");
    let sshd = host.sshd("");
    let [alice, bob] = ["alice", "bob"].map(|name| {
        let person = Person::new(host, name).via(&sshd);
        person.git("config --global http.sslCAInfo").arg(host.home.join("tls.pem")).ok();
        host.admin("user add").arg(name).arg(person.key_file()).ok();
        person
    });
    write(host.authorized_keys(), host.admin("authorized-keys").ok().out);
    host.admin("repo create").arg("art/my game").ok();
    let url = "server:art/my game";
    alice.start(url);
    (0..110).for_each(|n| write(alice.work.join(format!("{n}.bin")), n.to_string()));
    alice.commit("large.bin", &bytes(1, 5 << 20));
    alice.push().ok();
    alice.git("lfs lock 1.bin").ok();
    alice.git("lfs locks --verify").ok().says("O 1.bin");
    bob.clone_from(url).ok();
    bob.has("large.bin", &bytes(1, 5 << 20));
    bob.has("109.bin", b"109");
    bob.commit("1.bin", b"bob's");
    bob.push().fails().says("1.bin - alice");
    bob.git("lfs unlock --force 1.bin").fails().says("locked by alice");
    alice.git("lfs unlock 1.bin").ok();
    bob.push().ok();
    assert_eq!(server.log().lacks("/objects/verify").matches(" PUT ").count(), 112);
}

#[test]
fn stock_git_lfs_works_over_tls() {
    let host = Host::with("");
    make_certificate(&host);
    let port = free_port();
    host.configure_more(&format!(
        "[http]\nurl = https://127.0.0.1:{port}\nlisten = localhost:{port}\ntlsCert = ~/tls.pem"
    ));
    host.admin("serve").fails().says("http.tlsKey");
    host.configure_more("tlsKey = ~/tls.key");
    stock_git_lfs_works_through(&host, &Daemon::start(&mut host.admin("serve"), port));
}

#[test]
fn stock_git_lfs_works_behind_nginx_under_a_prefix() {
    let host = Host::with("");
    make_certificate(&host);
    let (port, home) = (free_port(), host.home.display());
    let server = host.serve(&format!("url = https://127.0.0.1:{port}/lfs"));
    let site = read(project("contrib/nginx/git-lfs-host.conf"))
        .replace("listen 443", &format!("listen 127.0.0.1:{port}"))
        .replace(":8080", &format!(":{}", server.port))
        .replace("/etc/ssl/certs/lfs.example.com", &format!("{home}/tls"))
        .replace("/etc/ssl/private/lfs.example.com", &format!("{home}/tls"));
    let _nginx = host.nginx(port, &site);
    stock_git_lfs_works_through(&host, &server);
    // A proxy that leaves the prefix on works too.
    let direct = format!("http://127.0.0.1:{}/lfs/game.git/info/lfs", server.port);
    Api { href: direct, ..host.api("alice", "download") }.get("/locks").is(200);
}

#[test]
fn gitolites_rights_on_refs_reach_the_http_server() {
    let (host, people) = crate::shared_account::gitolite();
    host.configure("");
    let _server = host.serve("");
    let sshd = host.sshd("");
    let contrib = Api::from(&people[3].clone().via(&sshd).ssh("git-lfs-authenticate game upload").ok().json());
    for (name, status) in [("refs/heads/main", 403), ("refs/heads/contrib", 201)] {
        contrib.post("/locks", json!({"path": "a", "ref": {"name": name}})).is(status);
    }
    host.admin("token reader game download").ok();
    host.admin("token reader game upload").fails().says("reader may read");
}

/// Relays connections to a port, and holds back each upload and download for half a second. Returns its own port.
fn slow_relay(server_port: u16) -> u16 {
    let forward = |mut from: TcpStream, mut to: TcpStream| {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            if buffer.starts_with(b"PUT ") || buffer.starts_with(b"GET ") {
                sleep(Duration::from_millis(500));
            }
            let _ = to.write_all(&buffer[..count]);
        }
        let _ = to.shutdown(Shutdown::Both);
    };
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(("127.0.0.1", server_port)).unwrap();
            let (from_client, to_server) = (client.try_clone().unwrap(), server.try_clone().unwrap());
            thread::spawn(move || forward(from_client, to_server));
            thread::spawn(move || forward(server, client));
        }
    });
    port
}

#[test]
fn a_slow_push_and_clone_finish_though_they_outlast_the_token_lifetime() {
    let host = Host::with("[ssh]\ntransfer = false");
    let port = free_port();
    let url = format!("http://127.0.0.1:{}", slow_relay(port));
    host.configure_more(&format!("[http]\nurl = {url}\nlisten = 127.0.0.1:{port}\ntokenLifetime = 7s"));
    let _server = Daemon::start(&mut host.admin("serve"), port);
    let sshd = host.sshd("");
    let alice = Person::with_account(&host, &sshd, "alice");
    alice.git("config --global lfs.concurrenttransfers 1").ok();
    alice.start("server:~/repos/game.git");
    (0..15).for_each(|n| write(alice.work.join(format!("{n}.bin")), n.to_string()));
    alice.commit("last.bin", b"last");
    alice.push().ok();
    assert_eq!(host.objects().len(), 16);
    alice.clone_from("server:~/repos/game.git").ok();
    (0..15).for_each(|n| alice.has(&format!("{n}.bin"), n.to_string().as_bytes()));
}

#[test]
fn what_is_made_over_one_front_is_at_once_there_over_the_other() {
    let host = Host::with("");
    let _server = host.serve("");
    let (api, mut wire) = (host.api("alice", "upload"), host.upload_as("alice"));
    api.upload(b"by http");
    host.download().has(b"by http");
    wire.put(b"by ssh").is(200);
    api.has(b"by ssh");
    let id = wire.lock("a").is(201).id();
    assert_eq!(api.lock("a").is(409).json()["lock"]["id"], id);
    api.post(&format!("/locks/{id}/unlock"), json!({})).is(200);
    let id = api.lock("a").is(201).json()["lock"]["id"].as_str().unwrap().to_owned();
    assert_eq!(wire.lock("a").is(409).id(), id);
    wire.unlock(&id).is(200);
}

#[test]
fn sixty_four_parallel_clients_lose_nothing() {
    let host = Host::with("");
    let server = host.serve("");
    let object = |client: usize| bytes(client as u64, 2 << 20);
    let won = in_parallel(64, |client| {
        let api = host.api(&format!("user{}", client % 2), "upload");
        api.upload(&object(client));
        api.upload(b"shared");
        api.has(&object(client));
        api.lock(&client.to_string()).is(201);
        api.lock("contested").status
    });
    assert_eq!([201, 409].map(|status| won.iter().filter(|&&got| got == status).count()), [1, 63]);
    let mut wire = host.download();
    (0..64).for_each(|client| wire.has(&object(client)));
    assert_eq!((wire.paths(100).len(), host.uploads().len()), (65, 0));
    assert!(peak_mib(&server.child) < 100.0);
}

fn start_put(api: &Api, bytes: &[u8]) -> TcpStream {
    api.open("PUT", &format!("/objects/{}", oid(bytes)), &[&format!("Content-Length: {}", bytes.len())]).unwrap()
}

#[test]
fn a_slow_upload_outlasts_its_token_and_the_idle_limit_and_still_verifies() {
    let host = Host::with("");
    let _server = host.serve("tokenLifetime = 4s\nidleTimeout = 4s");
    let object = [7; 60];
    let api = host.api("alice", "upload");
    let actions = api
        .with(&format!("Bearer {}", host.admin("token alice game upload --lifetime 1h").ok().out.trim()))
        .actions("upload", &object);
    let put = Api::from(&actions["upload"]);
    let mut stream = put.open("PUT", "", &["Content-Length: 60"]).unwrap();
    for byte in object {
        sleep(Duration::from_millis(100));
        stream.write_all(&[byte]).unwrap();
    }
    Answer::read(stream).unwrap().is(200);
    put.send("PUT", "", &[], &object).is(401).says("expired");
    Api::from(&actions["verify"]).post("", described(&object)).is(200);
}

#[test]
fn a_slow_download_that_moves_is_not_cut_off() {
    let (host, object) = (Host::with(""), bytes(1, 16 << 20));
    let _server = host.serve("idleTimeout = 4s");
    host.upload().put(&object).is(200);
    let mut stream = host.api("alice", "download").open("GET", &format!("/objects/{}", oid(&object)), &[]).unwrap();
    let mut got = Vec::new();
    for _ in 0..120 {
        sleep(Duration::from_millis(50));
        (&mut stream).take(12 << 10).read_to_end(&mut got).unwrap();
    }
    stream.read_to_end(&mut got).unwrap();
    assert!(got.ends_with(&object));
}

#[test]
fn idle_and_stalled_clients_are_dropped_and_leave_nothing() {
    let host = Host::with("");
    let server = host.serve("idleTimeout = 2s\nmaxRequestsPerUser = 1");
    let large = vec![0; 64 << 20];
    host.upload().put(&large).is(200);
    let bob = host.api("bob", "download");
    let mut not_reading = bob.open("GET", &format!("/objects/{}", oid(&large)), &[]).unwrap();
    not_reading.read_exact(&mut [0; 1]).unwrap();
    let not_sending = start_put(&host.api("alice", "upload"), b"never");
    for start in ["", "GET /healthz HTTP/1.1\r\n", "GET /healthz HTTP/1.1\r\n\r\n"] {
        let mut stream = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
        stream.set_read_timeout(Some(Duration::from_mins(1))).unwrap();
        stream.write_all(start.as_bytes()).unwrap();
        assert_eq!(std::io::read_to_string(stream).unwrap().ends_with("ok\n"), start.ends_with("\r\n\r\n"));
    }
    Answer::read(not_sending).unwrap().is(400).says("nothing for 2 seconds");
    assert!(host.uploads().is_empty());
    wait_until("the stalled download is dropped", || bob.get("/locks").status == 200);
}

#[test]
fn one_users_slow_clients_get_429_and_do_not_starve_the_rest() {
    let host = Host::with("");
    let _server = host.serve("maxRequestsPerUser = 600");
    let alice = host.api("alice", "upload");
    let slow: Vec<_> = (0..600).map(|_| start_put(&alice, b"slow")).collect();
    wait_until("all are under way", || host.uploads().len() == 600);
    assert!(alice.get("/locks").is(429).header("retry-after").is_some());
    host.api("bob", "upload").upload(b"quick");
    drop(slow);
    wait_until("they are cleared up", || host.uploads().is_empty() && alice.get("/locks").status == 200);
}

#[test]
fn sigterm_lets_a_transfer_finish() {
    let host = Host::with("");
    let mut server = host.serve("");
    let mut stream = start_put(&host.api("alice", "upload"), b"last");
    wait_until("it is under way", || host.uploads().len() == 1);
    signal(&server.child, Signal::TERM);
    wait_until("the server stops listening", || server.log().contains("stopping"));
    stream.write_all(b"last").unwrap();
    Answer::read(stream).unwrap().is(200);
    assert!(server.child.wait().unwrap().success());
    host.download().has(b"last");
}

#[test]
fn the_transfer_starts_no_runtime() {
    let host = Host::with("");
    let _server = host.serve("");
    let mut wire = host.upload();
    wire.put(b"x").is(200);
    read(format!("/proc/{}/status", wire.child.id())).says("Threads:\t1\n");
}
