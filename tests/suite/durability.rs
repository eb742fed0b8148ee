//! With strace: what is synced before a reply, and what happens when a system call fails or is refused.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

/// The command under strace, as the same process.
fn traced(host: &Host, options: &[&str], command: &Command) -> Command {
    wrapped(
        &[&["strace", "-D", "-f", "-y", "-s", "200", "-o", host.scratch("trace").to_str().unwrap()], options].concat(),
        command,
    )
}

fn trace(host: &Host) -> String {
    wait_until("strace has written all", || read(host.scratch("trace")).contains("+++ "));
    read(host.scratch("trace"))
}

const CHANGES: [&str; 2] = ["-e", "trace=/^(fsync|fdatasync|rename.*|mkdir.*|pwrite64|write|writev)$"];

/// Checks that no file gets its name before its data is synced, and that no changed directory is unsynced
/// at a reply. Returns how many replies followed a change.
fn replies_after_syncs(trace: &str) -> usize {
    let (mut unsynced, mut changed, mut replies) = (BTreeSet::new(), false, 0);
    for line in trace.lines().filter(|line| !line.contains("= -1") && !line.contains("resumed>")) {
        let call = line.split_once(' ').unwrap().1.trim_start();
        let descriptor = || PathBuf::from(call.split(['<', '>']).nth(1).unwrap());
        let paths: Vec<_> = call.split('"').skip(1).step_by(2).map(Path::new).collect();
        match call.split('(').next().unwrap() {
            "pwrite64" => drop(unsynced.insert(descriptor())),
            "fsync" | "fdatasync" => drop(unsynced.remove(&descriptor())),
            // These two hold nothing; they are only there to be locked.
            _ if paths.last().is_some_and(|path| path.ends_with("gate") || path.ends_with("flock")) => {}
            name if name.starts_with("rename") || name.starts_with("mkdir") => {
                assert!(!unsynced.contains(paths[0]), "renamed before its data was synced: {line}");
                unsynced.insert(paths.last().unwrap().parent().unwrap().to_owned());
                changed = true;
            }
            _ if call.contains("status 20") || call.contains("HTTP/1.1 20") => {
                assert!(unsynced.is_empty(), "{unsynced:?} not synced at: {line}");
                replies += usize::from(std::mem::take(&mut changed));
            }
            _ => {}
        }
    }
    replies
}

#[test]
fn data_and_each_changed_folder_are_synced_before_a_reply_over_ssh() {
    for flags in [&[][..], &["--shared"]] {
        let host = Host::new();
        let repo = host.init("new.git", flags);
        let mut wire = Wire::open(&mut traced(&host, &CHANGES, &host.transfer_at(repo, "upload")));
        // Enough that some fall into a directory that is there already.
        (0..60).for_each(|seed| drop(wire.put(&bytes(seed, if seed == 0 { 9 << 20 } else { 100 })).is(200)));
        let id = wire.lock("a").is(201).id();
        wire.unlock(&id).is(200);
        wire.end();
        assert_eq!(replies_after_syncs(&trace(&host)), 62);
    }
}

#[test]
fn data_and_each_changed_folder_are_synced_before_a_reply_over_http() {
    let host = Host::with("");
    let port = host.serve("").port;
    let server = Daemon::start(&mut traced(&host, &CHANGES, &host.admin("serve")), port);
    let api = host.api("alice", "upload");
    api.send("PUT", &format!("/objects/{}", oid(b"x")), &[], b"x").is(200);
    let id = api.lock("a").is(201).json()["lock"]["id"].as_str().unwrap().to_owned();
    api.post(&format!("/locks/{id}/unlock"), json!({})).is(200);
    drop(server);
    assert_eq!(replies_after_syncs(&trace(&host)), 3);
}

#[test]
fn names_that_a_killed_writer_made_are_synced_before_they_are_relied_on() {
    // It was killed after making the upper directory, the lower one, or the object.
    for depth in [2, 1, 0] {
        let host = Host::new();
        host.upload().put(b"other").is(200);
        let made = host.object_file(b"x").ancestors().nth(depth).unwrap().to_owned();
        if depth == 0 {
            write(&made, "x")
        } else {
            fs::create_dir_all(&made).unwrap()
        }
        let mut wire = Wire::open(&mut traced(&host, &["-e", "trace=fsync"], &host.transfer("upload")));
        if depth == 0 { wire.batch(&[], &[b"x"]) } else { wire.put(b"x") }.is(200);
        wire.end();
        trace(&host).says(&format!("<{}>", made.parent().unwrap().display()));
    }
}

#[test]
fn with_fsync_off_nothing_is_synced() {
    let host = Host::with("[storage]\nfsync = false");
    let mut wire = Wire::open(&mut traced(&host, &["-e", "trace=/sync|fadvise"], &host.transfer("upload")));
    wire.put(&bytes(1, 20 << 20)).is(200);
    wire.lock("a").is(201);
    wire.end();
    trace(&host).lacks("sync").lacks("fadvise");
}

#[test]
fn a_long_upload_starts_write_back_keeps_its_pages_and_leaves_write_errors_to_the_fsync() {
    let host = Host::new();
    let options = ["-e", "trace=/^(sync_file_range|fadvise)"];
    let mut wire = Wire::open(&mut traced(&host, &options, &host.transfer("upload")));
    wire.put(&vec![7; 43 << 20]).is(200);
    wire.end();
    let trace = trace(&host);
    // The ranges must follow each other from the start.
    let covered = trace.lines().filter(|line| line.contains("SYNC_FILE_RANGE_WRITE")).fold(0, |end, line| {
        let range: Vec<usize> = line.split(", ").filter_map(|word| word.parse().ok()).collect();
        assert!(range[0] == end && range[1] > 0, "{line}");
        end + range[1]
    });
    assert_eq!(covered, 43 << 20);
    // A download often follows at once, and should find the object in the cache.
    trace.lacks("DONTNEED");
    // A call that waits for write-back is told of its errors, and the fsync after it no longer is.
    trace.lacks("WAIT");
}

fn contents(host: &Host) -> BTreeMap<PathBuf, String> {
    files(host.repo.join("lfs")).into_iter().map(|file| (file.clone(), oid(&fs::read(file).unwrap()))).collect()
}

#[test]
fn a_call_that_fails_at_any_point_gives_its_status_and_leaves_the_store_as_it_was() {
    let large = bytes(1, 1 << 20);
    for (call, error, status) in [
        ("pwrite64", "ENOSPC", 507),
        ("pwrite64", "EDQUOT", 507),
        ("pwrite64", "EIO", 500),
        ("fsync", "EIO", 500),
        ("fsync", "ENOSPC", 507),
        ("/^rename", "EIO", 500),
    ] {
        let host = Host::new();
        host.upload().put(b"old").is(200);
        let id = host.upload().lock("old").id();
        let requests: [&dyn Fn(&mut Wire) -> Reply; 4] =
            [&|wire| wire.put(&large), &|wire| wire.put(b"old"), &|wire| wire.lock("new"), &|wire| wire.unlock(&id)];
        for request in requests {
            let before = contents(&host);
            // The first such call fails, then the second, until the request needs no more of them.
            let failures = (1..).take_while(|nth| {
                let inject = format!("inject={call}:error={error}:when={nth}");
                let mut wire = Wire::open(&mut traced(&host, &["-e", &inject], &host.transfer("upload")));
                let reply = request(&mut wire);
                wire.list(&[]).is(200);
                wire.end();
                let failed = trace(&host).contains("INJECTED");
                if failed {
                    reply.is(status).lacks(host.home.to_str().unwrap());
                    assert_eq!(contents(&host), before, "{inject}");
                }
                failed
            });
            assert!(failures.count() > 0);
        }
    }
}

#[test]
fn a_writer_whose_last_sync_fails_takes_back_nothing_that_another_was_promised() {
    // The other's rename comes just before this one's, which strace must act out, or just after it.
    for stop in ["inject=renameat2:error=EEXIST:signal=STOP:when=1", "inject=renameat2:signal=STOP:when=1"] {
        let host = Host::new();
        host.upload().put(b"x").is(200);
        // With this in the directory, an upload syncs only its file and then that directory.
        fs::rename(host.object_file(b"x"), host.object_file(b"x").with_file_name("other")).unwrap();
        let options = ["-e", stop, "-e", "inject=fsync:error=EIO:when=2"];
        let mut wire = Wire::open(&mut traced(&host, &options, &host.transfer("upload")));
        wire.send(&[&put_head(&oid(b"x"), 1), &packets(b"x"), FLUSH].concat());
        wait_until("it has stopped", || read(host.scratch("trace")).contains("stopped by SIGSTOP"));
        host.upload().put(b"x").is(200);
        signal(&wire.child, Signal::CONT);
        wire.reply().unwrap().is(500);
        host.download().has(b"x");
    }
}

#[test]
fn a_file_that_shrinks_during_a_download_does_not_end_in_success() {
    let host = Host::with("");
    let _server = host.serve("");
    let object = vec![7; 64 << 20];
    let shrink = || File::options().write(true).open(host.object_file(&object)).unwrap().set_len(48 << 20).unwrap();
    for options in [["-e", "trace=none"], ["-e", "inject=sendfile:error=EINVAL"]] {
        write(host.object_file(&object), &object);
        let mut wire = Wire::open(&mut traced(&host, &options, &host.transfer("download")));
        wire.send(&[&lines(&[format!("get-object {}", oid(&object))]), FLUSH].concat());
        assert_eq!(read_packet(&mut wire.output).unwrap(), Packet::Data(b"status 200\n".into()));
        shrink();
        assert!(message(&mut wire.output).is_err());
        assert_eq!(wire.end().says("shrank").code, Some(1));
    }
    write(host.object_file(&object), &object);
    let mut stream = host.api("alice", "download").open("GET", &format!("/objects/{}", oid(&object)), &[]).unwrap();
    stream.peek(&mut [0]).unwrap();
    shrink();
    let mut got = Vec::new();
    let _ = stream.read_to_end(&mut got);
    String::from_utf8_lossy(&got[..300]).says("content-length: 67108864");
    assert!(got.len() < object.len());
}

#[test]
fn each_fast_path_is_taken_and_falls_back_when_it_is_refused() {
    let object = bytes(1, 26 << 20);
    for (call, refusal, operation) in [
        ("sendfile", "error=EINVAL", "download"),
        ("sendfile", "error=EINVAL:when=5", "download"),
        ("sync_file_range", "error=ENOSYS", "upload"),
        ("/^clone", "error=EAGAIN", "upload"),
        ("renameat2", "error=EINVAL", "upload"),
    ] {
        let host = Host::new();
        host.git("config core.sharedRepository group").ok();
        let mut wire =
            Wire::open(&mut traced(&host, &["-e", &format!("inject={call}:{refusal}")], &host.transfer(operation)));
        if operation == "upload" {
            wire.put(&object).is(200);
            host.download().has(&object);
        } else {
            host.upload().put(&object).is(200);
            wire.has(&object);
        }
        wire.end();
        trace(&host).says("INJECTED").says("F_SETPIPE_SZ, 1048576");
    }
}

#[test]
fn an_upload_works_where_a_rename_cannot_be_told_to_spare_a_name() {
    for link in ["trace=all", "inject=/^link:error=EPERM", "inject=/^link:error=EOPNOTSUPP"] {
        let host = Host::new();
        host.upload().put(b"other").is(200);
        let options = ["-e", "inject=renameat2:error=EINVAL:when=1", "-e", link];
        let mut wire = Wire::open(&mut traced(&host, &options, &host.transfer("upload")));
        wire.put(b"x").is(200);
        wire.end();
        trace(&host).says("linkat(");
        host.download().has(b"x");
        assert!(host.uploads().is_empty());
    }
}

#[test]
fn a_socket_or_a_file_serves_in_place_of_a_pipe() {
    let (host, object) = (Host::new(), bytes(1, 3 << 20));
    let put = [&put_head(&oid(&object), object.len()), &packets(&object), FLUSH].concat();
    let get = [&lines(&[format!("get-object {}", oid(&object))]), FLUSH].concat();
    let through_socket = |operation: &str, request: &[u8]| {
        let (mut ours, theirs) = UnixStream::pair().unwrap();
        let end = || OwnedFd::from(theirs.try_clone().unwrap());
        let mut child = host.transfer(operation).stdin(end()).stdout(end()).spawn().unwrap();
        ours.write_all(request).unwrap();
        let [_, reply] = [(); 2].map(|()| message(&mut ours).unwrap());
        drop(ours);
        assert!(child.wait().unwrap().success());
        reply
    };
    // sendfile refuses a file that is open for appending.
    let through_files = |operation: &str, request: &[u8]| {
        write(host.home.join("in"), request);
        host.sh(&format!("rm -f out; git-lfs-transfer repos/game {operation} < in >> out")).ok();
        let mut output = File::open(host.home.join("out")).unwrap();
        message(&mut output).and_then(|_| message(&mut output)).unwrap()
    };
    for through in [&through_socket as &dyn Fn(&str, &[u8]) -> Reply, &through_files] {
        assert_eq!(through("upload", &put).arguments, ["status 200"]);
        assert!(through("download", &get).bytes() == object);
        fs::remove_file(host.object_file(&object)).unwrap();
    }
}

#[test]
fn an_http_download_falls_back_when_a_fast_path_is_refused() {
    let (host, object) = (Host::with(""), bytes(1, 15 << 20));
    host.upload().put(&object).is(200);
    let port = host.serve("").port;
    for refusal in ["preadv2:error=EOPNOTSUPP", "sendfile:error=EINVAL", "sendfile:error=EINVAL:when=2+2"] {
        let server =
            Daemon::start(&mut traced(&host, &["-e", &format!("inject={refusal}")], &host.admin("serve")), port);
        host.api("alice", "download").has(&object);
        drop(server);
        trace(&host).says("INJECTED");
    }
}
