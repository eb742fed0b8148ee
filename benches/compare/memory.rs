//! Peak resident memory with objects that are too large to hold.

use std::io::{BufRead, BufReader, Read, Write};
use std::sync::Barrier;

use sha2::{Digest, Sha256};

use crate::support::*;
use crate::table::memory_row;

const BLOCK: usize = 32 << 10;

/// One block, many times over.
struct Repeated {
    block: Vec<u8>,
    size: usize,
    oid: String,
}

impl Repeated {
    fn new(seed: usize, size: usize) -> Self {
        let block = bytes(seed as u64, BLOCK);
        let hash = (0..size / BLOCK).fold(Sha256::new(), |hasher, _| hasher.chain_update(&block));
        Self { block, size, oid: hex(&hash.finalize()) }
    }

    fn check(&self, offset: usize, bytes: &[u8]) {
        let (head, rest) = bytes.split_at(bytes.len().min(BLOCK - offset % BLOCK));
        assert!(
            self.block[offset % BLOCK..].starts_with(head)
                && rest.chunks(BLOCK).all(|part| self.block.starts_with(part))
        );
    }
}

pub fn measure() {
    let (host, huge) = (Host::with(""), Repeated::new(0, 5 << 30));
    let (mut up, mut down) = (host.upload(), host.download());
    up.send(&put_head(&huge.oid, huge.size));
    let one = packet(&huge.block);
    (0..huge.size / BLOCK).for_each(|_| up.send(&one));
    up.exchange(FLUSH).unwrap().is(200);
    down.send(&[&lines(&[format!("get-object {}", huge.oid)]), FLUSH].concat());
    while read_packet(&mut down.output).unwrap() != Packet::Delimiter {}
    let mut offset = 0;
    while let Packet::Data(data) = read_packet(&mut down.output).unwrap() {
        huge.check(offset, &data);
        offset += data.len();
    }
    assert_eq!(offset, huge.size);
    memory_row("memory over SSH, 5 GiB up and down", peak_mib(&up.child).max(peak_mib(&down.child)), 16.0);

    std::fs::remove_dir_all(host.repo.join("lfs")).unwrap();
    let (server, together) = (host.serve(""), Barrier::new(64));
    let api = host.api("alice", "upload");
    in_parallel(64, |client| {
        let object = if client == 0 { &huge } else { &Repeated::new(client, 64 << 20) };
        together.wait();
        up_and_down(
            &api.with(&format!("Bearer {}", host.admin("token a game upload --lifetime 1h").ok().out.trim())),
            object,
        );
    });
    memory_row("memory of the HTTP server, the same beside 63 transfers of 64 MiB", peak_mib(&server.child), 100.0);
}

fn up_and_down(api: &Api, object: &Repeated) {
    let route = format!("/objects/{}", object.oid);
    let mut stream = api.open("PUT", &route, &[&format!("Content-Length: {}", object.size)]).unwrap();
    (0..object.size / BLOCK).for_each(|_| stream.write_all(&object.block).unwrap());
    Answer::read(stream).unwrap().is(200);
    let mut stream = BufReader::new(api.open("GET", &route, &[]).unwrap());
    (&mut stream).lines().find(|line| line.as_ref().unwrap().is_empty());
    let (mut offset, mut buffer) = (0, vec![0; BLOCK]);
    while let count @ 1.. = stream.read(&mut buffer).unwrap() {
        object.check(offset, &buffer[..count]);
        offset += count;
    }
    assert_eq!(offset, object.size);
}
