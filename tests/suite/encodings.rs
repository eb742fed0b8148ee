//! The blocks, signatures and deltas of `docs/protocol.md`, written from that page and with none of the server's code.

use std::collections::HashMap;

use fastcdc::v2020::FastCDC;
use xxhash_rust::xxh3::xxh3_64;

use crate::support::*;

pub const COMPRESSION: &str = "compression=zstd";
pub const DELTA: &str = "delta=fastcdc";
pub const MIB: usize = 1 << 20;

fn take<'a>(input: &mut &'a [u8], count: usize) -> &'a [u8] {
    input.split_off(..count).unwrap()
}

fn number(input: &mut &[u8], width: usize) -> usize {
    take(input, width).iter().fold(0, |value, &byte| value << 8 | usize::from(byte))
}

/// A block of this kind or, with kind 0, also a literal of a delta.
pub fn record(kind: u8, bytes: &[u8]) -> Vec<u8> {
    [&[kind][..], &(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

pub fn copy(length: u32, offset: u64) -> Vec<u8> {
    [&[1][..], &length.to_be_bytes(), &offset.to_be_bytes()].concat()
}

pub fn zstd_block(bytes: &[u8]) -> Vec<u8> {
    record(1, &zstd::bulk::compress(bytes, 1).unwrap())
}

/// Uses both kinds of block in turn.
pub fn compress(bytes: &[u8]) -> Vec<u8> {
    let block = |(index, part)| if index % 2 == 0 { zstd_block(part) } else { record(0, part) };
    bytes.chunks(300_000).enumerate().map(block).collect::<Vec<_>>().concat()
}

pub fn decompress(mut body: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while !body.is_empty() {
        let (kind, length) = (number(&mut body, 1), number(&mut body, 4));
        assert!((1..=MIB).contains(&length));
        match kind {
            0 => bytes.extend(take(&mut body, length)),
            1 => bytes.extend(zstd::bulk::decompress(take(&mut body, length), MIB).unwrap()),
            _ => panic!("a block of kind {kind}"),
        }
    }
    bytes
}

fn chunks(bytes: &[u8], average: usize) -> impl Iterator<Item = &[u8]> {
    FastCDC::new(bytes, average / 4, average, average * 4).map(|chunk| &bytes[chunk.offset..][..chunk.length])
}

pub fn signature(base: &[u8], average: usize) -> Vec<u8> {
    let mut signature = (average as u32).to_be_bytes().to_vec();
    for chunk in chunks(base, average) {
        signature.extend((chunk.len() as u32).to_be_bytes());
        signature.extend(xxh3_64(chunk).to_be_bytes());
    }
    signature
}

pub fn delta(object: &[u8], mut signature: &[u8]) -> Vec<u8> {
    let average = number(&mut signature, 4);
    let (mut offsets, mut offset) = (HashMap::new(), 0);
    while !signature.is_empty() {
        let (length, hash) = (number(&mut signature, 4), number(&mut signature, 8));
        offsets.insert((length, hash as u64), offset);
        offset += length as u64;
    }
    let instruction = |chunk: &[u8]| match offsets.get(&(chunk.len(), xxh3_64(chunk))) {
        Some(&offset) => copy(chunk.len() as u32, offset),
        None => record(0, chunk),
    };
    chunks(object, average).map(instruction).collect::<Vec<_>>().concat()
}

pub fn apply(mut delta: &[u8], base: &[u8]) -> Vec<u8> {
    let mut object = Vec::new();
    while !delta.is_empty() {
        let (kind, length) = (number(&mut delta, 1), number(&mut delta, 4));
        match kind {
            0 => object.extend(take(&mut delta, length)),
            1 => object.extend(&base[number(&mut delta, 8)..][..length]),
            _ => panic!("an instruction of kind {kind}"),
        }
    }
    object
}

#[test]
fn the_documented_signature_is_what_the_server_and_this_client_compute() {
    let base: String = (1..=1000).map(|number| format!("{number}\n")).collect();
    let expected: String = documented("docs/protocol.md", "00000400").split_whitespace().collect();
    assert_eq!(hex(&signature(base.as_bytes(), 1024)), expected);
    let host = Host::new();
    host.upload().put(base.as_bytes()).is(200);
    assert_eq!(hex(&host.upload().list_chunks(base.as_bytes()).is(200).bytes()), expected);
}
