//! Ranges over SSH, with good and bad input.

use std::sync::Mutex;

use crate::encodings::*;
use crate::extension::{edited, get_request, text};
use crate::support::*;

fn get_range(wire: &mut Wire, object: &[u8], offset: u64, length: u64, more: &[&str], body: &[u8]) -> Reply {
    let range = [format!("offset={offset}"), format!("length={length}")];
    wire.exchange(&get_request(object, &[&[&*range[0], &range[1]], more].concat(), body)).unwrap()
}

/// Sends a put up to its pause.
fn begin_put(wire: &mut Wire, object: &[u8], arguments: &[&str], body: &[u8]) {
    let request = put_request(object, &[arguments, &["ranges=id"]].concat(), body);
    wire.send(&[request.strip_suffix(FLUSH).unwrap(), DELIMITER].concat());
}

fn put_range(wire: &mut Wire, offset: usize, arguments: &[&str], body: &[u8]) -> Reply {
    let head = lines(&["put-range id".to_owned(), format!("offset={offset}")]);
    wire.exchange(&[&head, &lines(arguments), DELIMITER, &packets(body), FLUSH].concat()).unwrap()
}

#[test]
fn any_range_comes_in_any_encoding_and_a_signature_is_sent_once() {
    for host in both_stores("") {
        let (base, mut rng) = (text(1, 3 * MIB), fastrand::Rng::with_seed(1));
        let object = edited(&base, 2);
        host.upload().put(&object).is(200);
        let mut wire = host.download();
        get_range(&mut wire, &object, 0, 1, &[DELTA, "signature=previous"], b"").is(400).says("no previous signature");
        for round in 0..12 {
            let start = if round == 1 { 0 } else { rng.usize(..object.len()) };
            let end = if round == 2 { object.len() } else { rng.usize(start + 1..=object.len()) };
            let mut get = |more: &[&str], body: &[u8]| {
                let reply = get_range(&mut wire, &object, start as u64, (end - start) as u64, more, body).is(200);
                assert_eq!(reply.argument("size"), Some(object.len().to_string()));
                reply.bytes()
            };
            assert!(get(&[], b"") == object[start..end] && decompress(&get(&[COMPRESSION], b"")) == object[start..end]);
            let delta = if round == 0 {
                get(&[DELTA], &signature(&base, 1024))
            } else {
                get(&[DELTA, "signature=previous"], b"")
            };
            assert!(delta.len() < 20_000 && apply(&delta, &base) == object[start..end]);
        }

        let size = object.len() as u64;
        for (offset, length) in [(0, 0), (0, size + 1), (size - 1, 2), (1, u64::MAX)] {
            get_range(&mut wire, &object, offset, length, &[], b"").is(400).says("bad length");
        }
        get_range(&mut wire, &object, size, 1, &[], b"").is(400).says("bad offset");
        get_range(&mut wire, &object, 0, 1, &["length=x"], b"").is(400).says("bad length");
        get_range(&mut wire, &object, size + 5, 1, &["size=99999999"], b"").is(422);
        get_range(&mut wire, &base, 0, 1, &[], b"").is(404);
    }
}

#[test]
fn a_put_takes_its_ranges_in_any_order_from_any_session_and_counts_as_one_upload() {
    for host in both_stores("") {
        host.configure_more("[host]\naudit = ~/audit.jsonl\n[quota \"game\"]\nsize = 7m");
        let base = text(1, 3 * MIB);
        let object = [&base[..MIB], &text(2, 2 * MIB)].concat();
        let mut wire = host.upload();
        for (content, is_delta) in [(&base, false), (&object, true)] {
            let body = if is_delta { delta(content, &signature(&base, 1024)) } else { content.clone() };
            let delta_arguments = [DELTA, &format!("base={}", oid(&base))];
            let arguments = [&[COMPRESSION, "offset=0"], &delta_arguments[..2 * usize::from(is_delta)]].concat();
            let cuts = [1000, 1001, 700_000, body.len(), body.len()];
            let wire = Mutex::new(&mut wire);
            in_parallel(cuts.len(), |thread| match cuts[cuts.len() - 1 - thread..] {
                _ if thread == 0 => begin_put(&mut wire.lock().unwrap(), content, &arguments, &compress(&body[..1000])),
                [start, end, ..] => {
                    put_range(&mut host.upload(), start, &[COMPRESSION], &compress(&body[start..end])).is(200);
                }
                _ => unreachable!(),
            });
            wire.lock().unwrap().exchange(FLUSH).unwrap().is(200);
            host.download().has(content);
        }
        assert_eq!(host.audit().len(), 2);

        let third = bytes(3, 2 * MIB);
        begin_put(&mut wire, &third, &[], &third);
        wire.exchange(FLUSH).unwrap().is(507).says("quota");
        wire.verify(&base).is(200);
    }
}

#[test]
fn ranges_that_are_wrong_or_missing_store_nothing_and_what_came_in_order_resumes() {
    for host in both_stores("") {
        let (object, mut wire) = (bytes(1, 3 * MIB), host.upload());
        for (rest, cause) in [(bytes(2, 2 * MIB), "another hash"), ([&object[MIB..], b"x"].concat(), "more bytes")] {
            let mut other = host.upload();
            begin_put(&mut wire, &object, &["offset=0"], &object[..MIB]);
            put_range(&mut other, MIB, &[], &rest);
            put_range(&mut other, MIB + rest.len(), &[], b"");
            wire.exchange(FLUSH).unwrap().is(422).says(cause);
            assert_eq!(wire.resume_offset(&object).unwrap(), 0);
        }

        for is_killed in [false, true] {
            let (mut first, mut other) = (host.upload(), host.upload());
            begin_put(&mut first, &object, &["offset=0"], b"");
            put_range(&mut other, 2 * MIB + 1, &[], b"after a gap").is(200);
            put_range(&mut other, 0, &[], &object[..2 * MIB]).is(200);
            wait_until("they are kept", || wire.resume_offset(&object).unwrap() == 2 * MIB);
            if is_killed {
                first.child.kill().unwrap();
            } else {
                first.exchange(FLUSH).unwrap().is(400).says("broke off");
            }
            drop(first);
            wire.verify(&object).is(404);
        }
        wire.put_from(&object, 2 * MIB, &object[2 * MIB..]).is(200);
        host.download().has(&object);
    }
}

#[test]
fn a_range_reaches_only_a_put_of_the_same_user_in_the_same_repository() {
    let host = Host::new();
    let (other_repository, mut wire) = (host.init("other.git", &["--bare"]), host.upload_as("alice"));
    begin_put(&mut wire, b"ab", &[], b"a");
    put_range(&mut host.download(), 1, &[], b"b").is(403);
    let strangers = [
        Mutex::new(host.upload_as("bob")),
        Mutex::new(Wire::open(host.transfer_at(other_repository, "upload").env("LFS_HOST_USER", "alice"))),
    ];
    in_parallel(2, |index| _ = put_range(&mut strangers[index].lock().unwrap(), 1, &[], b"b").is(409).says("no put"));

    let mut own = host.upload_as("alice");
    own.exchange(&put_request(b"c", &["ranges=id"], b"c")).unwrap().is(409);
    own.ask(&["put-range id"]).is(400).says("offset=");
    put_range(&mut own, 1, &[], b"b").is(200);
    put_range(&mut own, 2, &[], b"").is(200);
    wire.exchange(FLUSH).unwrap().is(200);
    host.download().has(b"ab");
    put_range(&mut own, 2, &[], b"c").is(409);
}
