//! With strace: the reply to a pipelined or a resumed upload still means that the object is durable.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use crate::support::*;

fn traced_upload(host: &Host, expression: &str) -> Wire {
    let output = host.scratch("trace");
    let strace = ["strace", "-D", "-f", "-y", "-s", "200", "-o", output.to_str().unwrap(), "-e", expression];
    Wire::open(&mut wrapped(&strace, &host.transfer("upload")))
}

/// Each system call with its thread. A write counts from its start, and any other call only once it has returned.
fn calls(trace: &str) -> Vec<(&str, &str)> {
    let (mut calls, mut unfinished) = (Vec::new(), HashMap::new());
    for (thread, call) in trace.lines().filter_map(|line| line.split_once(' ')) {
        let call = call.trim_start();
        if call.starts_with("<...") {
            calls.extend(unfinished.remove(thread).map(|call| (thread, call)));
        } else if call.ends_with("<unfinished ...>") && !call.starts_with("write") {
            unfinished.insert(thread, call);
        } else {
            calls.push((thread, call));
        }
    }
    calls
}

#[test]
fn each_pipelined_or_resumed_upload_is_synced_before_its_own_reply() {
    let host = Host::new();
    let objects: Vec<_> = (0..40).map(|seed| bytes(seed, 100)).collect();
    host.upload().put_from(&objects[0], 0, &objects[0][..50]).is(422);
    let mut requests = put_request(&objects[0], &["offset=50"], &objects[0][50..]);
    for object in &objects[1..] {
        requests.extend([&put_head(&oid(object), object.len()), &packets(object), FLUSH].concat());
    }
    let mut wire = traced_upload(&host, "trace=/^(fsync|rename.*|write)$");
    wire.send(&requests);
    objects.iter().for_each(|_| drop(wire.reply().unwrap().is(200)));
    let process = wire.child.id().to_string();
    wire.end();
    let is_last = |line: &str| line.split(' ').next() == Some(&process) && line.contains("+++ exited");
    wait_until("strace has written all", || read(host.scratch("trace")).lines().any(is_last));

    let trace = read(host.scratch("trace"));
    let (mut synced, mut renamed, mut durable) = (HashSet::new(), Vec::<&Path>::new(), HashSet::new());
    let mut repliers = Vec::new();
    for (thread, call) in calls(&trace) {
        if call.starts_with("fsync") {
            let path = Path::new(call.split(['<', '>']).nth(1).unwrap());
            synced.insert(path);
            durable.extend(renamed.iter().copied().filter(|name| name.parent() == Some(path)));
        } else if call.starts_with("rename") && call.contains("/lfs/objects/") {
            let paths: Vec<_> = call.split('"').skip(1).step_by(2).map(Path::new).collect();
            assert!(synced.contains(paths[0]), "renamed before its data was synced: {call}");
            renamed.push(paths[1]);
        } else if call.contains("status 200") {
            // The first reply is to `version`.
            if let Some(index) = repliers.len().checked_sub(1) {
                assert!(durable.contains(host.object_file(&objects[index]).as_path()), "reply {index} is early");
            }
            repliers.push(thread);
        }
    }
    assert_eq!(repliers.len(), 1 + objects.len());
    assert!(repliers.iter().any(|thread| *thread != process), "no uploads overlapped");
}

/// After a failed sync the bytes may be only in the cache, where they would pass the check and a second sync.
#[test]
fn a_partial_upload_whose_sync_failed_is_not_resumed() {
    let (host, object) = (Host::new(), bytes(1, 1000));
    host.upload().put_from(&object, 0, &object[..500]).is(422);
    // With this in the directory, the first sync is that of the file.
    write(host.object_file(&object).with_file_name("other"), "");
    traced_upload(&host, "inject=fsync:error=EIO:when=1").put_from(&object, 500, &object[500..]).is(500);
    host.upload().put_from(&object, 500, &object[500..]).is(409);
}
