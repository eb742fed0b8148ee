//! Sending an object's bytes as the body of a reply.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::object::Oid;
use crate::protocol::{Compressor, PacketWriter, Signature, payload};
use crate::store::{Reader, explain_short_read};
use crate::sys;

/// From this size on, an object is worth `sendfile`, and one of the large pipes that the kernel rations.
pub const LARGE: u64 = 1 << 20;

/// The size of a packet that is copied through this process.
///
/// git-lfs reads each packet into a new buffer, which it grows in steps until there is room to spare: 512 bytes, 896,
/// 1,408 and so on. So small packets save it more time than the server spends in all. Their headers add 0.3%.
const COPIED_PACKET: usize = 1407;

/// The size of a packet for `sendfile`. Each costs two system calls, so they are large. They are also whole pages, which
/// the kernel passes on in one piece.
const DIRECT_PACKET: usize = 60 << 10;

/// The bytes of an object that are yet to be sent, and their encoding.
pub struct Download {
    pub oid: Oid,
    pub reader: Reader,
    /// How many bytes are due from the reader.
    pub length: u64,
    /// Only then does the client get a receipt.
    pub reaches_end: bool,
    pub is_compressed: bool,
    /// Of the client's base, if it gets a delta.
    pub signature: Option<Arc<Signature>>,
}

impl Download {
    pub fn send<W: Write + AsFd>(self, output: &mut PacketWriter<W>, compressor: &mut Compressor) -> io::Result<()> {
        if self.length >= LARGE {
            sys::grow_pipe(output.stream.get_ref());
        }
        if !self.is_compressed && self.signature.is_none() {
            return send_plain(self.reader, self.length, output);
        }
        let mut object = self.reader.take(self.length);
        let compressor = self.is_compressed.then_some(compressor);
        payload::encode(&mut object, self.signature.as_deref(), compressor, &mut output.body())?;
        if object.limit() > 0 {
            return Err(explain_short_read(io::ErrorKind::UnexpectedEof.into()));
        }
        Ok(())
    }
}

fn send_plain<W: Write + AsFd>(mut reader: Reader, size: u64, output: &mut PacketWriter<W>) -> io::Result<()> {
    let (start, mut sent) = (Instant::now(), 0);
    let mut direct = size >= LARGE;
    let mut buffer = Vec::new();
    while sent < size {
        let length = (size - sent).min(DIRECT_PACKET as u64) as usize;
        // A reader below 1 GB/s, a byte for each nanosecond, gains more from small packets than from `sendfile`. Its pace
        // shows only once the pipe has filled.
        let fast_reader = sent < LARGE || start.elapsed() < Duration::from_nanos(sent);
        sent += length as u64;
        match &reader {
            Reader::File(file) if direct && fast_reader => {
                output.header(length)?;
                // Whatever `sendfile` leaves is copied. If the cause was a real error, the copy meets it too and reports it.
                buffer.resize(send_direct(file, length, output.stream.get_ref()), 0);
                direct = buffer.is_empty();
                reader.read_exact(&mut buffer).map_err(explain_short_read)?;
                output.stream.write_all(&buffer)?;
            }
            _ => {
                buffer.resize(length, 0);
                reader.read_exact(&mut buffer).map_err(explain_short_read)?;
                buffer.chunks(COPIED_PACKET).try_for_each(|packet| output.data(packet))?;
            }
        }
    }
    Ok(())
}

/// Has the kernel send bytes of the file without a copy through this process. Returns how many it left.
fn send_direct(file: &File, mut length: usize, output: impl AsFd) -> usize {
    while length > 0
        && let Ok(sent @ 1..) = sys::send_file(&output, file, None, length)
    {
        length -= sent;
    }
    length
}
