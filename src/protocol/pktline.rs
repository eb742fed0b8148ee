//! git's pkt-line framing. A packet starts with its length in four hex digits, and the lengths 0 and 1 stand for a
//! *flush* and a *delimiter*. After an `io::Error` from here the framing is lost, so the connection must end.

use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Write};

use gix_packetline::PacketLineRef;
use gix_packetline::blocking_io::encode;
use gix_packetline::decode::{PacketLineOrWantedSize, hex_prefix};

use crate::text::quoted_bytes;

const HEADER: usize = 4;
/// git's limit is one byte above the LFS grammar's, so we read up to the one and write up to the other.
const MAX_READ: usize = 65_520 - HEADER;
pub const MAX_PAYLOAD: usize = 65_519 - HEADER;

/// Holds the largest packet, and is below the size that malloc would get from `mmap`.
const WRITE_BUFFER: usize = 65 << 10;
/// Each read of a full pipe wakes its writer, so an upload is faster with few of them.
const READ_BUFFER: usize = 260 << 10;

/// What a packet's header says: the length of its data, or that it has none.
#[derive(Clone, Copy, PartialEq)]
pub enum Packet {
    Data(usize),
    Delimiter,
    Flush,
}

/// The receiving end of a stream of packets.
pub struct PacketReader<R> {
    stream: BufReader<R>,
}

impl<R: Read> PacketReader<R> {
    pub fn new(stream: R) -> Self {
        Self { stream: BufReader::with_capacity(READ_BUFFER, stream) }
    }

    /// Whether bytes have arrived that a `poll` of the stream would no longer show.
    pub fn has_buffered_data(&self) -> bool {
        !self.stream.buffer().is_empty()
    }

    pub fn at_end(&mut self) -> io::Result<bool> {
        Ok(self.stream.fill_buf()?.is_empty())
    }

    /// Reads a header. The caller then takes the data with `line` or `data`.
    pub fn packet(&mut self) -> io::Result<Packet> {
        let mut header = [0; HEADER];
        self.stream.read_exact(&mut header).map_err(cut_short)?;
        match hex_prefix(&header) {
            // git lets an empty packet pass, though none should be sent.
            _ if &header == b"0004" => Ok(Packet::Data(0)),
            Ok(PacketLineOrWantedSize::Line(PacketLineRef::Flush)) => Ok(Packet::Flush),
            Ok(PacketLineOrWantedSize::Line(PacketLineRef::Delimiter)) => Ok(Packet::Delimiter),
            Ok(PacketLineOrWantedSize::Wanted(length)) if usize::from(length) <= MAX_READ => {
                Ok(Packet::Data(length.into()))
            }
            _ => Err(broken(&format!("{} is not a pkt-line length", quoted_bytes(&header)))),
        }
    }

    /// The data of a text packet, without its newline.
    pub fn line(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut line = vec![0; length];
        self.stream.read_exact(&mut line).map_err(cut_short)?;
        line.pop_if(|last| *last == b'\n');
        Ok(line)
    }

    /// At least one byte of a packet's data; `buffer` must not reach past the packet's end.
    pub fn data(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.stream.read(buffer)? {
            0 => Err(cut_short(ErrorKind::UnexpectedEof.into())),
            count => Ok(count),
        }
    }
}

pub fn broken(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("broken framing: {cause}"))
}

#[derive(Debug, thiserror::Error)]
#[error("broken framing: the input ended in the middle of a request")]
struct CutShort;

fn cut_short(error: io::Error) -> io::Error {
    if error.kind() == ErrorKind::UnexpectedEof { io::Error::new(ErrorKind::InvalidData, CutShort) } else { error }
}

/// Whether a `PacketReader` has failed because its input has ended.
pub fn is_cut_short(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<CutShort>())
}

/// The sending end of a stream of packets.
pub struct PacketWriter<W: Write> {
    pub stream: BufWriter<W>,
}

impl<W: Write> PacketWriter<W> {
    pub fn new(stream: W) -> Self {
        Self { stream: BufWriter::with_capacity(WRITE_BUFFER, stream) }
    }

    pub fn line(&mut self, text: &str) -> io::Result<()> {
        encode::text_to_write(text.as_bytes(), &mut self.stream).map(drop)
    }

    pub fn data(&mut self, bytes: &[u8]) -> io::Result<()> {
        encode::data_to_write(bytes, &mut self.stream).map(drop)
    }

    /// Sends the header of a packet whose data the caller writes directly to the underlying stream.
    pub fn header(&mut self, length: usize) -> io::Result<()> {
        write!(self.stream, "{:04x}", length + HEADER)?;
        self.stream.flush()
    }

    /// A writer for the body of a message. The caller must flush it before `finish`.
    pub fn body(&mut self) -> BufWriter<BodyWriter<'_, W>> {
        BufWriter::with_capacity(MAX_PAYLOAD, BodyWriter(self))
    }

    pub fn delimiter(&mut self) -> io::Result<()> {
        encode::delim_to_write(&mut self.stream).map(drop)
    }

    /// Ends a message and sends it.
    pub fn finish(&mut self) -> io::Result<()> {
        encode::flush_to_write(&mut self.stream)?;
        self.stream.flush()
    }
}

/// Turns each write into one packet.
pub struct BodyWriter<'a, W: Write>(&'a mut PacketWriter<W>);

impl<W: Write> Write for BodyWriter<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = bytes.len().min(MAX_PAYLOAD);
        if count > 0 {
            self.0.data(&bytes[..count])?;
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.stream.flush()
    }
}
