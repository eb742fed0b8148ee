//! One program on the end of a pipe or a socket, with as light a client as can check it.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::*;
use crate::table::{Goal, row};
use crate::{race, settle, timed};

const SIZE: usize = 512 << 20;
const ROUNDS: usize = 5;
const OK: &[u8] = b"000fstatus 200\n0000";

/// Ours is contender 0, and the peer is 1.
fn transfer(host: &Host, peer: &Path, contender: usize, operation: &str) -> Command {
    let mut command = host.command(if contender == 0 { bin().join("git-lfs-transfer") } else { peer.into() });
    command.arg(&host.repo).arg(operation).stdin(Stdio::piped()).stdout(Stdio::piped());
    command
}

fn session(requests: &[&[u8]]) -> Vec<u8> {
    [&lines(&["version 1"]), FLUSH, &requests.concat(), &lines(&["quit"]), FLUSH].concat()
}

/// Reads to the end, into memory that has been touched before. Returns how much came.
fn drain(mut input: impl Read, buffer: &mut [u8]) -> usize {
    let mut filled = 0;
    while let count @ 1.. = input.read(&mut buffer[filled..]).unwrap() {
        filled += count;
    }
    filled
}

/// The time from the start of the program to its end, and what it said.
fn converse<'a>(mut command: Command, input: &[u8], output: &'a mut [u8]) -> (f64, &'a [u8]) {
    let mut length = 0;
    let time = timed(|| {
        let mut child = command.spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        length = drain(child.stdout.take().unwrap(), output);
        assert!(child.wait().unwrap().success());
    });
    assert!(output[..length].ends_with(OK));
    (time, &output[..length])
}

pub fn upload(peer: &Path) {
    let (host, object) = (Host::new(), bytes(1, SIZE));
    let (name, stored) = (oid(&object), host.object_file(&object));
    let input = session(&[&put_head(&name, SIZE), &packets(&object), FLUSH]);
    let [ours, theirs, hash, disk] = race(ROUNDS, |contender| {
        let _ = (fs::remove_dir_all(host.repo.join("lfs")), fs::remove_file(host.scratch("plain")));
        settle();
        match contender {
            2 => timed(|| assert_eq!(oid(&object), name)),
            3 => timed(|| {
                let mut file = File::create(host.scratch("plain")).unwrap();
                file.write_all(&object).and_then(|()| file.sync_all()).unwrap();
            }),
            _ => {
                let (time, _) = converse(transfer(&host, peer, contender, "upload"), &input, &mut [0; 4096]);
                assert!(fs::read(&stored).unwrap() == object);
                time
            }
        }
    });
    row("upload 512 MiB through a pipe, fsync on", &ours, "peer", &theirs, Goal::Speed(2.0));
    row("the same", &ours, "SHA-256 alone", &hash, Goal::None);
    row("the same", &ours, "one write and fsync", &disk, Goal::None);
}

pub fn download(peer: &Path) {
    let (host, object) = (Host::new(), bytes(1, SIZE));
    host.upload().put(&object).is(200);
    let input = session(&[&lines(&[format!("get-object {}", oid(&object))]), FLUSH]);
    let mut output = vec![1; SIZE + SIZE / 64];
    let [ours, theirs, copy] = race(ROUNDS, |contender| {
        if contender == 2 {
            // Some processors copy slowly to an address just past its source's place in a page.
            let (file, output) = (File::open(host.object_file(&object)).unwrap(), &mut output[2048..]);
            let time = timed(|| assert_eq!(drain(file, output), SIZE));
            assert!(output[..SIZE] == object);
            return time;
        }
        let (time, mut said) = converse(transfer(&host, peer, contender, "download"), &input, &mut output);
        let [_, _, reply] = [(); 3].map(|()| message(&mut said).unwrap());
        assert!(reply.bytes() == object);
        time
    });
    row("download 512 MiB into a pipe", &ours, "peer", &theirs, Goal::Speed(4.0));
    row("the same", &ours, "reading the cached file", &copy, Goal::None);
}

pub fn start(peer: &Path) {
    let (host, input) = (Host::new(), session(&[]));
    let [ours, theirs] =
        race(2001, |contender| converse(transfer(&host, peer, contender, "upload"), &input, &mut [0; 4096]).0);
    row("start, handshake, quit", &ours, "peer", &theirs, Goal::Time(1.0));
}

pub fn http() {
    let (host, object) = (Host::with(""), bytes(1, SIZE));
    host.upload().put(&object).is(200);
    let (_server, port) = (host.serve(""), free_port());
    let _nginx = host.nginx(port, &format!("server {{ listen 127.0.0.1:{port}; root {}; }}", host.repo.display()));
    let file = host.object_file(&object);
    let file = file.strip_prefix(&host.repo).unwrap().display();
    let contenders = [
        Api::from(&host.api("alice", "download").actions("download", &object)["download"]),
        Api { href: format!("http://127.0.0.1:{port}/{file}"), authorization: String::new() },
    ];
    let mut output = vec![1; SIZE + 4096];
    let [ours, theirs] = race(2 * ROUNDS + 1, |contender| {
        let mut length = 0;
        let time = timed(|| length = drain(contenders[contender].open("GET", "", &[]).unwrap(), &mut output));
        assert!(output.starts_with(b"HTTP/1.1 200") && output[..length].ends_with(&object));
        time
    });
    row("HTTP download of 512 MiB", &ours, "nginx", &theirs, Goal::Time(1.5));
}
