//! An object's bytes as the body of a message: perhaps as a delta, and then perhaps compressed.
//!
//! `docs/protocol.md` specifies these extensions.

use std::io::{self, BufReader, Read, Write};

use super::compression::{Compressor, Decompressor};
use super::delta::{self, Base};
use super::signature::Signature;

// What a server advertises. The first two are also the arguments with which a request uses them.
pub const COMPRESSION: &str = "compression=zstd";
pub const DELTA: &str = "delta=fastcdc";
pub const RESUME: &str = "resume";
pub const GET_RANGES: &str = "ranges=get";
pub const PUT_RANGES: &str = "ranges=put";

/// Asks for a delta against the signature that was last sent in this session.
pub const PREVIOUS_SIGNATURE: &str = "signature=previous";

/// Writes `object` as a delta if there is the `signature` of a base, and compressed if there is a `compressor`.
pub fn encode(
    object: impl Read,
    signature: Option<&Signature>,
    compressor: Option<&mut Compressor>,
    output: &mut dyn Write,
) -> io::Result<()> {
    let write = |output: &mut dyn Write| {
        match signature {
            Some(signature) => delta::encode(object, signature, output)?,
            None => drop(io::copy(&mut BufReader::with_capacity(64 << 10, object), output)?),
        }
        output.flush()
    };
    match compressor {
        Some(compressor) => write(&mut compressor.writer(output)),
        None => write(output),
    }
}

/// How a body was encoded.
pub struct Encoding<'a> {
    pub is_compressed: bool,
    /// The base, if the body is a delta.
    pub base: Option<Box<dyn Base + 'a>>,
}

impl<'a> Encoding<'a> {
    /// A reader of the object's bytes. Nothing limits their number, so the caller must stop at the declared size.
    pub fn decode(self, body: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
        let mut reader: Box<dyn Read + 'a> = Box::new(body);
        if self.is_compressed {
            reader = Box::new(Decompressor::new(reader));
        }
        if let Some(base) = self.base {
            reader = Box::new(delta::Decoder::new(reader, base)?);
        }
        Ok(reader)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use fastrand::Rng;

    use super::*;

    /// Runs of random bytes, zeros and text.
    fn mixed(rng: &mut Rng, size: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        while bytes.len() < size {
            let length = rng.usize(1..=size.div_ceil(3));
            match rng.u8(..3) {
                0 => bytes.extend(std::iter::repeat_with(|| rng.u8(..)).take(length)),
                1 => bytes.resize(bytes.len() + length, 0),
                _ => bytes.extend(std::iter::repeat_with(|| rng.u8(b'a'..b'e')).take(length)),
            }
        }
        bytes
    }

    /// The signature as the other side gets it.
    fn transmitted_signature(base: &[u8]) -> Signature {
        let mut bytes = Vec::new();
        Signature::compute(base, base.len() as u64).unwrap().write_to(&mut bytes).unwrap();
        Signature::read_from(&bytes[..]).unwrap()
    }

    /// Returns the length of the body.
    fn round_trip(object: &[u8], base: Option<&[u8]>, compressor: Option<&mut Compressor>) -> usize {
        let encoding = Encoding {
            is_compressed: compressor.is_some(),
            base: base.map(|base| Box::new(Cursor::new(base)) as Box<dyn Base>),
        };
        let (mut body, mut decoded) = (Vec::new(), Vec::new());
        encode(object, base.map(transmitted_signature).as_ref(), compressor, &mut body).unwrap();
        encoding.decode(&body[..]).unwrap().read_to_end(&mut decoded).unwrap();
        assert!(decoded == object);
        body.len()
    }

    #[test]
    fn any_edit_of_any_base_comes_back_in_every_encoding() {
        let (mut rng, mut compressor) = (Rng::with_seed(1), Compressor::new());
        for size in [0, 1, 300, 5000, 70_000, 2_500_000].into_iter().cycle().take(18) {
            let base = mixed(&mut rng, size);
            let mut object = base.clone();
            for _ in 0..rng.usize(..6) {
                let start = rng.usize(..=object.len());
                let end = rng.usize(start..=object.len().min(start + 9000));
                let moved = &base[rng.usize(..=base.len())..];
                let inserted = if rng.bool() { mixed(&mut rng, 100) } else { moved[..moved.len() / 8].to_vec() };
                object.splice(start..end, inserted);
            }
            for base in [None, Some(&base[..])] {
                round_trip(&object, base, None);
                round_trip(&object, base, Some(&mut compressor));
            }
        }
    }

    #[test]
    fn an_insertion_costs_a_few_chunks_and_random_bytes_cost_only_their_block_headers() {
        let mut base = vec![0; 3 << 20];
        Rng::with_seed(1).fill(&mut base);
        assert_eq!(round_trip(&base, None, Some(&mut Compressor::new())), base.len() + 3 * 5);
        assert_eq!(round_trip(&base, Some(&base), None), 13);
        let object = [&base[..1000], b"inserted", &base[1000..]].concat();
        assert!(round_trip(&object, Some(&base), None) < 10_000);
    }

    /// Another release must cut and hash in the same way. These values are in `docs/protocol.md`.
    #[test]
    fn chunks_and_their_hashes_are_pinned() {
        let base: String = (1..=1000).map(|number| format!("{number}\n")).collect();
        let mut bytes = Vec::new();
        Signature::compute(base.as_bytes(), base.len() as u64).unwrap().write_to(&mut bytes).unwrap();
        assert_eq!(
            crate::text::hex(&bytes),
            "000004000000089a2d2c20926928676400000446515ebe5427b2217c000002551fbf01bb4433ff45"
        );
    }
}
