//! The bridge as a door, and what it leaves behind.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Stdio};

use super::*;

/// A bridge that has served git-lfs, and stays until its command's input is closed.
struct Open {
    command: Child,
    port: u16,
    token: String,
}

impl Open {
    fn new(person: &Person) -> Self {
        let mut run = person.sync("run -- sh -ec");
        run.arg("git lfs fetch >/dev/null 2>&1; echo \"$LFS_SYNC_BRIDGE\"; cat");
        let mut command = run.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let line = BufReader::new(command.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let address: serde_json::Value = serde_json::from_str(&line).unwrap();
        Self {
            command,
            port: address["port"].as_u64().unwrap() as u16,
            token: address["token"].as_str().unwrap().into(),
        }
    }

    /// All that comes back. The bridge may hang up before it has read everything.
    fn send(&self, request: &[u8]) -> String {
        let (mut stream, mut reply) = (TcpStream::connect(("127.0.0.1", self.port)).unwrap(), Vec::new());
        let _ = stream.write_all(request).and_then(|()| stream.shutdown(Shutdown::Write));
        let _ = stream.read_to_end(&mut reply);
        String::from_utf8_lossy(&reply).into_owned()
    }

    fn post(&self, path: &str, header: &str, body: &str) -> String {
        self.send(
            format!("POST {path} HTTP/1.1\r\n{header}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
        )
    }
}

fn scene_with_reader() -> (Scene, Person) {
    let scene = Scene::new();
    scene.alice.commit("a.bin", b"a");
    scene.alice.sync_push();
    let bob = scene.person_with_pointers("bob").with_newer_git_lfs();
    (scene, bob)
}

/// The command line of each process whose variables have this person's home.
fn processes_of(person: &Person) -> Vec<String> {
    let text =
        |process: &Path, file| String::from_utf8_lossy(&fs::read(process.join(file)).unwrap_or_default()).into_owned();
    let processes = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
    let theirs =
        processes.filter(|process| text(process, "environ").contains(&format!("HOME={}\0", person.home.display())));
    theirs.map(|process| text(&process, "cmdline")).collect()
}

#[test]
fn only_the_token_opens_it_and_nothing_outlives_its_command() {
    let (_scene, bob) = scene_with_reader();
    let mut open = Open::new(&bob);
    let batch = format!(r#"{{"objects": [{{"oid": "{}", "size": 1}}]}}"#, oid(b"a"));
    let right = format!("Authorization: Basic {}", open.token);
    open.post("/0/objects/batch", &right, &batch).says("200").says("href");
    for header in ["X: y", "Authorization:", "Authorization: Basic ", &right[..right.len() - 1], &format!("{right}0")] {
        for path in ["/0/objects/batch", "/0/locks/verify", "/0/wait", "/proof", "/connect", "/authenticate", "/share"]
        {
            open.post(path, header, &batch).says("HTTP/1.1 403").says("wrong or no token").lacks("href");
        }
    }
    read("/proc/net/tcp").says(&format!(" 0100007F:{:04X} 00000000:0000 0A ", open.port));
    let commands = processes_of(&bob).join("\n");
    commands.says("git-lfs-transfer").lacks(&open.token);

    drop(open.command.stdin.take());
    assert!(open.command.wait().unwrap().success());
    assert_eq!(processes_of(&bob), [""; 0]);
    assert!(tree(bob.temporary.path()).iter().all(|path| !path.to_str().unwrap().contains("lfs-sync")));
}

#[test]
fn malformed_requests_are_refused_in_bounded_memory() {
    let (_scene, bob) = scene_with_reader();
    let mut open = Open::new(&bob);
    let right = format!("Authorization: Basic {}", open.token);
    let valid = format!("POST /0/objects/batch HTTP/1.1\r\n{right}\r\nContent-Length: 14\r\n\r\n{{\"objects\":[]}}");
    for endless in [vec![b'a'; 100 << 20], b"a: b\r\n".repeat(15 << 20)] {
        open.send(&endless).lacks("200");
    }
    for length in ["99999999999", "-1", "many"] {
        open.send(valid.replace("14", length).as_bytes()).says("403");
    }
    for (path, body) in
        [("/0/objects/batch", r#"{"objects": [{"oid": "../x", "size": 1}]}"#), ("/9/wait", "{}"), ("/0/locks", "[")]
    {
        open.post(path, &right, body).says("HTTP/1.1 400");
    }
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let (mut mangled, at) = (valid.clone().into_bytes(), rng.usize(..valid.len() - 3));
        mangled.splice(at..at + rng.usize(..3), bytes(rng.u64(..), rng.usize(..4)));
        open.send(&mangled);
    }
    open.send(valid.as_bytes()).says("HTTP/1.1 200");
    // The child that we have is git.
    let bridge = read(format!("/proc/{0}/task/{0}/children", open.command.id())).trim().parse().unwrap();
    read(format!("/proc/{bridge}/comm")).says("git-lfs-sync");
    let peak = status_mib(bridge, "VmHWM:");
    assert!(peak < 40.0, "{peak} MiB");
    drop(open.command.stdin.take());
    assert!(open.command.wait().unwrap().success());
}

#[test]
fn the_token_is_in_no_trace_log_or_configuration_and_no_proxy_sees_it() {
    let (scene, bob) = scene_with_reader();
    let carol = scene.person_with_pointers("carol");
    scene.alice.commit("lost.bin", b"lost");
    scene.alice.git("push -q --no-verify").ok();
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", proxy.local_addr().unwrap());
    for person in [bob, carol] {
        person.git("config --global http.proxy").arg(&url).ok();
        let mut run = person.sync("run -- sh -c");
        run.arg("echo \"$LFS_SYNC_BRIDGE\" >~/address; git lfs pull; git lfs env; git config --list; git pull");
        run.envs(["http_proxy", "HTTP_PROXY", "https_proxy", "ALL_PROXY"].map(|name| (name, &url)));
        let shown = run.envs(["GIT_TRACE", "GIT_CURL_VERBOSE", "GIT_TRANSFER_TRACE"].map(|name| (name, "1"))).fails();
        person.has("a.bin", b"a");
        let address: serde_json::Value = serde_json::from_str(&read(person.home.join("address"))).unwrap();
        let token = address["token"].as_str().unwrap();
        shown.says("Authorization").lacks(token);
        assert!(!files(person.work.join(".git/lfs/logs")).is_empty());
        files(&person.work).iter().for_each(|file| _ = String::from_utf8_lossy(&fs::read(file).unwrap()).lacks(token));
    }
    proxy.set_nonblocking(true).unwrap();
    assert!(proxy.accept().is_err());
}

#[test]
fn a_process_that_outlives_the_bridge_works_without_it() {
    let (_scene, bob) = scene_with_reader();
    bob.sync("run -- sh -c").arg("export -p >~/variables").ok();
    bob.command("sh").args(["-ec", ". ~/variables; git fetch; git lfs pull"]).ok().lacks("on the wire");
    bob.has("a.bin", b"a");
}
