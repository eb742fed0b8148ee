//! Compression, deltas, offsets and pipelining over SSH, with good and bad input.

use crate::encodings::*;
use crate::support::*;

fn put_delta(object: &[u8], base: &[u8], delta: &[u8]) -> Vec<u8> {
    put_request(object, &[DELTA, &format!("base={}", oid(base))], delta)
}

pub fn get_request(object: &[u8], arguments: &[&str], body: &[u8]) -> Vec<u8> {
    let head = lines(&[format!("get-object {}", oid(object)), format!("size={}", object.len())]);
    [&head, &lines(arguments), DELIMITER, &packets(body), FLUSH].concat()
}

/// Whether to compress, whether to send a delta, and whether to start in the middle.
fn combinations() -> impl Iterator<Item = [bool; 3]> {
    (0..8).map(|bits| [bits & 1 != 0, bits & 2 != 0, bits & 4 != 0])
}

/// Bytes that compress to about half their size.
pub fn text(seed: u64, size: usize) -> Vec<u8> {
    bytes(seed, size).iter().map(|byte| b'a' + byte % 16).collect()
}

pub fn edited(base: &[u8], seed: u64) -> Vec<u8> {
    let (front, back) = base.split_at(base.len() * 2 / 3);
    [front, &text(seed, 100), &back[50..]].concat()
}

#[test]
fn an_upload_may_combine_compression_a_delta_and_an_offset() {
    for (host, size) in Vec::from_iter(both_stores("")).iter().flat_map(|host| [(host, 200_000), (host, 2 * MIB)]) {
        let (mut wire, base) = (host.upload(), text(1, size));
        wire.put(&base).is(200);
        let signature = wire.list_chunks(&base).is(200).bytes();
        for (seed, [is_compressed, is_delta, is_resumed]) in (2..).zip(combinations()) {
            let object = edited(&base, seed);
            let offset = if is_resumed { size / 3 } else { 0 };
            let (mut arguments, mut body) = (Vec::new(), object[offset..].to_vec());
            if is_resumed {
                wire.put_from(&object, 0, &object[..offset]).is(422);
                arguments.push(format!("offset={offset}"));
            }
            if is_delta {
                arguments.extend([DELTA.to_owned(), format!("base={}", oid(&base))]);
                body = delta(&body, &signature);
                assert!(body.len() < size / 10);
            }
            if is_compressed {
                arguments.push(COMPRESSION.to_owned());
                body = compress(&body);
            }
            wire.exchange(&put_request(&object, &arguments, &body)).unwrap().is(200);
            host.download().has(&object);
        }
        assert!(host.partial_uploads().is_empty());
    }
}

#[test]
fn a_download_may_combine_compression_a_delta_and_an_offset() {
    for (host, size) in Vec::from_iter(both_stores("")).iter().flat_map(|host| [(host, 200_000), (host, 2 * MIB)]) {
        // The server never has the base.
        let base = text(1, size);
        let (object, signature) = (edited(&base, 2), signature(&base, 1024));
        host.upload().put(&object).is(200);
        let mut wire = host.download();
        for [is_compressed, is_delta, is_resumed] in combinations() {
            let offset = if is_resumed { size / 3 } else { 0 };
            let offset_argument = format!("offset={offset}");
            let mut arguments = vec![offset_argument.as_str()];
            arguments.extend(is_compressed.then_some(COMPRESSION));
            arguments.extend(is_delta.then_some(DELTA));
            let request = get_request(&object, &arguments, if is_delta { &signature } else { &[] });
            let reply = wire.exchange(&request).unwrap().is(200);
            assert_eq!(reply.argument("size"), Some(object.len().to_string()));
            let mut body = reply.bytes();
            if is_compressed {
                assert!(body.len() < (size - offset) * 3 / 4);
                body = decompress(&body);
            }
            if is_delta {
                assert!(body.len() < size / 10);
                body = apply(&body, &base);
            }
            assert!(body == object[offset..]);
        }
    }
}

#[test]
fn a_delta_may_copy_from_its_base_in_any_order() {
    for host in both_stores("") {
        let (mut wire, base) = (host.upload(), bytes(1, 100_000));
        wire.put(&base).is(200);
        let object = base.rchunks(1000).collect::<Vec<_>>().concat();
        let delta: Vec<u8> = (0..100).rev().flat_map(|index| copy(1000, index * 1000)).collect();
        wire.exchange(&put_delta(&object, &base, &delta)).unwrap().is(200);
        host.download().has(&object);
    }
}

#[test]
fn a_base_that_is_missing_corrupt_or_in_another_repository_stores_nothing() {
    for host in both_stores("") {
        let other = host.init("repos/other.git", &[]);
        Wire::open(&mut host.transfer_at(other, "upload")).put(b"secret").is(200);
        let (mut wire, request) = (host.upload(), put_delta(b"cret", b"secret", &copy(4, 2)));
        wire.list_chunks(b"secret").is(404);
        wire.exchange(&request).unwrap().is(404).says("the base");
        host.plant(&object_path(b"secret"), b"SECRET");
        wire.exchange(&request).unwrap().is(422).says("another hash");
        host.plant(&object_path(b"secret"), b"sec");
        wire.exchange(&request).unwrap().is(400).says("outside its base");
        wire.verify(b"cret").is(404);
        wire.put(b"cret").is(200);
    }
}

#[test]
fn a_malformed_upload_is_refused_with_its_cause_and_the_connection_goes_on() {
    let base = format!("base={}", oid(b"base"));
    let cases: [(&[&str], Vec<u8>, &str); 15] = [
        (&["compression=gzip"], vec![], "bad compression"),
        (&["delta=rsync", &base], vec![], "bad delta"),
        (&[DELTA], vec![], "base="),
        (&["offset=-1"], vec![], "bad offset"),
        (&["offset=99999999"], vec![], "bad offset"),
        (&[COMPRESSION], record(2, b"x"), "not a kind of block"),
        (&[COMPRESSION], record(0, b""), "cannot have 0 bytes"),
        (&[COMPRESSION], record(1, b"no frame"), "corrupt"),
        (&[COMPRESSION], zstd_block(&vec![0; MIB + 1]), "expands past"),
        (&[COMPRESSION], record(0, b"xy")[..6].to_vec(), "middle of a record"),
        (&[DELTA, &base], record(2, b"x"), "not an instruction"),
        (&[DELTA, &base], copy(0, 0), "no bytes"),
        (&[DELTA, &base], copy(2, 3), "outside its base"),
        (&[DELTA, &base], copy(2, u64::MAX), "outside its base"),
        (&[DELTA, &base], copy(2, 0)[..9].to_vec(), "middle of a record"),
    ];
    for host in both_stores("") {
        let mut wire = host.upload();
        wire.put(b"base").is(200);
        for object in [bytes(1, 100), bytes(1, MIB)] {
            for (arguments, body, cause) in &cases {
                wire.exchange(&put_request(&object, arguments, body)).unwrap().is(400).says(cause);
            }
        }
        assert_eq!((host.stored("objects").len(), host.unfinished()), (1, 0));
    }
}

#[test]
fn a_malformed_download_is_refused_with_its_cause_and_the_connection_goes_on() {
    let signature = |average: u32, length: u32, count: usize| {
        [average.to_be_bytes().to_vec(), [&length.to_be_bytes()[..], &[0; 8]].concat().repeat(count)].concat()
    };
    for host in both_stores("") {
        host.upload().put(b"object").is(200);
        let mut wire = host.download();
        for (argument, body, cause) in [
            ("offset=6", vec![], "bad offset"),
            ("offset=18446744073709551615", vec![], "bad offset"),
            (DELTA, vec![], "middle of a record"),
            (DELTA, signature(1000, 1, 1), "average chunk size"),
            (DELTA, signature(1 << 31, 1, 1), "average chunk size"),
            (DELTA, signature(256, 0, 1), "cannot have 0 bytes"),
            (DELTA, signature(256, 1025, 1), "cannot have 1025 bytes"),
            (DELTA, signature(256, 1, (1 << 19) + 1), "524288 chunks"),
        ] {
            wire.exchange(&get_request(b"object", &[argument], &body)).unwrap().is(400).says(cause);
        }
        wire.has(b"object");
    }
}

#[test]
fn a_stream_that_expands_past_the_declared_size_is_refused_in_bounded_memory() {
    for host in both_stores("") {
        let (mut wire, base) = (host.upload(), vec![0; MIB]);
        wire.put(&base).is(200);
        for object in [vec![0; 100], vec![0; 3 * MIB]] {
            // Each would expand to 10 GiB.
            let blocks = put_request(&object, &[COMPRESSION, "offset=0"], &zstd_block(&base).repeat(10_240));
            let copies = put_delta(&object, &base, &copy(MIB as u32, 0).repeat(10_240));
            for request in [blocks, copies] {
                wire.exchange(&request).unwrap().is(422).says("more bytes than the declared size");
            }
        }
        assert!(peak_mib(&wire.child) < 64.0);
        assert_eq!((host.stored("objects").len(), host.partial_uploads().len()), (1, 0));
    }
}

#[test]
fn a_client_that_dies_at_any_byte_stores_nothing_and_can_finish_later() {
    // The first bytes of the request are text, which is read before either store is involved.
    for (ref host, skipped) in both_stores("").zip([1, 210]) {
        host.upload().put(b"base").is(200);
        let body = compress(&[copy(4, 0), record(0, b" and more")].concat());
        let (object, base) = (b"base and more", format!("base={}", oid(b"base")));
        let request = put_request(object, &[COMPRESSION, DELTA, &base, "offset=0"], &body);
        for end in skipped..request.len() {
            let mut wire = host.upload();
            wire.send(&request[..end]);
            wire.end().says("broken framing").lacks("status 200");
        }
        assert_eq!((host.stored("objects").len(), host.unfinished(), host.partial_uploads().len()), (1, 0, 1));
        let mut wire = host.upload();
        let offset = wire.resume_offset(object).unwrap();
        wire.put_from(object, offset, &object[offset..]).is(200);
        host.download().has(object);
    }
}

#[test]
fn pipelined_requests_are_answered_in_order_and_see_the_uploads_before_them() {
    for host in both_stores("") {
        let objects: Vec<_> = (0..40).map(|seed| bytes(seed, 2000 - seed as usize)).collect();
        let (mut requests, mut statuses) = (Vec::new(), Vec::new());
        let mut add = |request: Vec<u8>, status| {
            requests.extend(request);
            statuses.push(status);
        };
        for (index, object) in objects.iter().enumerate() {
            add(put_request(object, &[COMPRESSION], &compress(object)), 200);
            let verify = lines(&[format!("verify-object {}", oid(object)), format!("size={}", object.len())]);
            match index {
                20 | 30 => add([&verify, FLUSH].concat(), 200),
                25 | 35 => add(put_delta(&object[..500], object, &copy(500, 0)), 200),
                _ if index % 3 == 0 => add(put_request(b"right", &[COMPRESSION], &compress(b"wrong")), 422),
                _ => {}
            }
        }
        let mut wire = host.upload();
        wire.send(&requests);
        let replies: Vec<_> = statuses.iter().map(|_| wire.reply().unwrap().status).collect();
        assert_eq!(replies, statuses);

        let mut wire = host.download();
        wire.send(&objects.iter().flat_map(|object| get_request(object, &[], &[])).collect::<Vec<_>>());
        objects.iter().for_each(|object| assert!(wire.reply().unwrap().is(200).bytes() == *object));
    }
}
