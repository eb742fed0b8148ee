//! The SSH protocol on the wire, with what real clients do and what they should not.

use proptest::prelude::*;

use crate::support::*;

#[test]
fn quit_gets_nothing_but_the_status_and_ends_the_program() {
    let host = Host::new();
    let mut wire = host.upload();
    wire.send(&[&lines(&["quit"]), FLUSH, &lines(&["version 1"]), FLUSH].concat());
    assert_eq!(wire.end(), Ran { code: Some(0), out: "000fstatus 200\n0000".into(), err: String::new() });
}

#[test]
fn an_end_of_input_between_requests_is_a_normal_end() {
    assert_eq!(Host::new().download().end(), Ran { code: Some(0), out: String::new(), err: String::new() });
}

#[test]
fn both_spellings_list_locks_on_both_kinds_of_connection() {
    let host = Host::new();
    let id = host.upload().lock("a.bin").is(201).id();
    assert!(id.bytes().all(|b| b.is_ascii_hexdigit()));
    for mut wire in [host.upload(), host.download()] {
        for command in ["list-lock", "list-locks"] {
            assert_eq!(wire.ask(&[command]).is(200).listed("lock"), [id.as_str()]);
        }
        assert_eq!(wire.list(&["path=a.bin"]).is(200).listed("ownername"), [account()]);
        assert_eq!(wire.list(&["path=b.bin"]).is(200).body, Some(vec![]));
    }
}

#[test]
fn a_missing_download_is_offered_and_then_fails_with_a_message() {
    let host = Host::new();
    let mut wire = host.download();
    let offer = format!("{} 6 download expires-at=1970-01-01T00:00:01Z", oid(b"absent"));
    assert_eq!(wire.batch(&[], &[b"absent"]).is(200).lines(), [offer]);
    wire.get(b"absent").is(404).says("not on the server").says("git lfs push --object-id");
}

#[test]
fn unknown_arguments_and_words_are_ignored() {
    let host = Host::new();
    let line = format!("{} 1 colour=blue", oid(b"x"));
    let reply = host.upload().batch_lines(&["transfer=ssh", "hash-algo=sha256", "new=1", "bare"], &[line]).is(200);
    assert_eq!(reply.actions(), ["upload"]);
}

#[test]
fn object_bytes_are_opaque_and_need_no_batch() {
    let host = Host::new();
    for object in
        [&b""[..], b"ERR no", b"line\n", b"0000", b"\n", &bytes(1, 65_515), &bytes(2, 65_516), &bytes(3, 3 << 20)]
    {
        host.upload().put(object).is(200);
        host.upload().verify(object).is(200);
        host.download().has(object);
    }
}

#[test]
fn a_small_object_and_a_slow_reader_get_the_small_packets_that_git_lfs_reads_fastest() {
    let host = Host::new();
    for (size, first_packet) in [(16 << 10, 1407), ((1 << 20) - 1, 1407), (4 << 20, 60 << 10)] {
        let object = bytes(1, size);
        host.upload().put(&object).is(200);
        let mut wire = host.download();
        wire.send(&[&lines(&[format!("get-object {}", oid(&object))]), FLUSH].concat());
        while read_packet(&mut wire.output).unwrap() != Packet::Delimiter {}
        std::thread::sleep(std::time::Duration::from_millis(20));
        let mut packets = Vec::new();
        while let Packet::Data(data) = read_packet(&mut wire.output).unwrap() {
            packets.push(data);
        }
        assert!(packets.concat() == object);
        assert_eq!([packets[0].len(), packets[packets.len() - 2].len()], [first_packet, 1407]);
    }
}

#[test]
fn packets_of_gits_largest_size_and_empty_ones_are_read() {
    let host = Host::new();
    let object = bytes(1, 65_516);
    let request = [&put_head(&oid(&object), object.len()), &packet(b"")[..], &packet(&object), FLUSH].concat();
    host.upload().exchange(&request).unwrap().is(200);
    host.download().has(&object);
}

#[test]
fn a_bad_request_gets_one_line_with_the_cause_and_the_connection_goes_on() {
    let host = Host::new();
    let mut wire = host.upload();
    let good = oid(b"x");
    let verify = format!("verify-object {good}");
    let long = format!("path={}", "p".repeat(4097));
    for (request, status, cause) in [
        (&["frobnicate"][..], 400, "unknown command 'frobnicate'"),
        (&[], 400, "no command"),
        (&["version 2"], 400, "bad version '2'"),
        (&["verify-object ../../config", "size=1"], 400, "bad oid"),
        (&[&format!("verify-object {}", good.to_uppercase()), "size=1"], 400, "bad oid"),
        (&[&format!("verify-object {}", "\u{e9}".repeat(32)), "size=1"], 400, "bad oid"),
        (&[&verify], 400, "size="),
        (&[&verify, "size=-1"], 400, "bad size '-1'"),
        (&[&verify, "size=+1"], 400, "bad size"),
        (&[&verify, "size=9223372036854775808"], 400, "bad size"),
        (&[&verify, "size=1"], 404, "not on the server"),
        (&[&format!("get-object {good}")], 403, "download"),
        (&["batch", "hash-algo=md5"], 409, "bad hash algorithm 'md5'"),
        (&["lock"], 400, "path="),
        (&["lock", "path="], 400, "empty"),
        (&["lock", "path=a/../../b"], 400, "climbs out"),
        (&["lock", "path=a\nb\u{1b}"], 400, "control character"),
        (&["lock", &long], 400, "4096"),
        (&["unlock"], 400, "bad id"),
        (&["unlock ../x"], 400, "bad id"),
        (&["unlock abcdef"], 404, "no lock"),
        (&["list-lock", "limit=0"], 400, "bad limit"),
        (&["list-lock", "limit=many"], 400, "bad limit"),
        (&["list-lock", "cursor=\u{e9}\u{e9}"], 400, "bad cursor"),
        (&["list-lock", "id=x-y"], 400, "bad id"),
    ] {
        wire.ask(request).is(status).says(cause).lacks(host.home.to_str().unwrap());
    }
    wire.batch_lines(&[], &["nonsense 1", "more"]).is(400).says("bad oid 'nonsense'");
    wire.batch_lines(&[], &[&good]).is(400).says("bad size");
    wire.exchange(&[&lines(&["lock"]), &packet(b"path=\xff"), FLUSH].concat()).unwrap().is(400).says("UTF-8");
    wire.put(b"x").is(200);
}

#[test]
fn a_refused_or_unknown_request_is_read_to_its_flush() {
    let host = Host::new();
    let body = bytes(1, 2 << 20);
    let mut wire = host.download();
    wire.put(&body).is(403).says("needs upload");
    wire.put_as("bad", body.len(), &body).is(400);
    wire.exchange(&[&lines(&["new-command"]), DELIMITER, &packets(&body), FLUSH].concat()).unwrap().is(400);
    wire.lock("a").is(403);
    wire.unlock("ab").is(403);
    wire.verify(&body).is(403);
    wire.ask(&["quit"]).is(200);
    assert_eq!(wire.end().out, "");
    assert!(!host.repo.join("lfs").exists());
}

#[test]
fn broken_framing_ends_the_connection_with_a_message_and_changes_nothing() {
    let host = Host::new();
    let unflushed_put = [put_head(&oid(b"x"), 1), packet(b"x")].concat();
    let unflushed_lock = [&lines(&["lock", "path=a"]), DELIMITER].concat();
    let two_delimiters = [&lines(&["batch"]), DELIMITER, DELIMITER, FLUSH].concat();
    for input in
        [&b"zzzz"[..], b"0002", b"0003", b"fff1", b"00", b"0009ab", &unflushed_put, &unflushed_lock, &two_delimiters]
    {
        let mut wire = host.upload();
        wire.send(input);
        let ran = wire.end();
        assert_eq!(ran.code, Some(1));
        ran.err.says("broken framing");
    }
    assert!(host.objects().is_empty() && host.uploads().is_empty() && host.upload().paths(10).is_empty());
}

#[test]
fn requests_past_the_limits_are_refused_without_being_kept() {
    let host = Host::new();
    let mut wire = host.upload();
    let line = format!("{} 1", oid(b"x"));
    assert_eq!(wire.batch_lines(&[], &vec![&line; 10_000]).is(200).lines().len(), 10_000);
    wire.batch_lines(&[], &vec![&line; 10_001]).is(413).says("10000 objects");
    drop(wire);

    let mut wire = host.upload();
    wire.batch_lines(&[], &vec![&line; 400_000]).is(413);
    wire.list(&["k=v"; 64]).is(200);
    let large = format!("k={}", "v".repeat(60_000));
    wire.list(&[large.as_str(); 500]).is(413).says("64 arguments");
    wire.put_as(&oid(b"x"), 1, &vec![b'x'; 64 << 20]).is(422).says("more bytes than the declared size");
    let peak = peak_data_mib(&wire.child);
    assert!(peak < 8.0, "{peak} MiB");
}

#[test]
fn memory_does_not_grow_with_an_objects_size() {
    let host = Host::new();
    let object = vec![7; 96 << 20];
    let (mut up, mut down) = (host.upload(), host.download());
    up.put(&object).is(200);
    down.has(&object);
    let peak = peak_data_mib(&up.child).max(peak_data_mib(&down.child));
    assert!(peak < 8.0, "{peak} MiB");
}

fn word() -> impl Strategy<Value = String> {
    let known = prop::sample::select(vec![
        "batch",
        "lock",
        "unlock ",
        "list-lock",
        "put-object ",
        "verify-object ",
        "get-object ",
        "version ",
        "path=",
        "size=",
        "id=",
        "cursor=",
        "limit=",
        "",
    ]);
    (known, "|[0-9]{1,21}|[0-9a-f]{64}|\\PC{0,8}|[./a\n]{0,6}").prop_map(|(start, rest)| format!("{start}{rest}"))
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn every_well_framed_request_gets_exactly_one_reply(
        requests in prop::collection::vec((prop::collection::vec(word(), 0..4), prop::option::of(word())), 1..40)
    ) {
        let host = Host::new();
        let mut wire = host.upload();
        for (head, body) in requests {
            let body = body.map_or(Vec::new(), |line| [DELIMITER, &lines(&[line])].concat());
            let reply = wire.exchange(&[&lines(&head), &body, FLUSH].concat()).unwrap();
            let status = reply.status;
            prop_assert!(reply.is(status).status < 500);
        }
        prop_assert_eq!(wire.end(), Ran { code: Some(0), out: String::new(), err: String::new() });
    }
}
