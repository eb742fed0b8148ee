//! One reply: a status, `key=value` lines, perhaps a delimiter and a body, and a flush.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use crate::protocol::{MAX_PAYLOAD, PacketWriter, Status};
use crate::service::{Detail, Error};
use crate::store::{Content, Lock, Reader, explain_short_read};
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

pub struct Reply {
    pub status: Status,
    pub arguments: Vec<String>,
    pub body: Body,
}

pub enum Body {
    None,
    Lines(Vec<String>),
    Object(Content),
}

impl Reply {
    pub fn ok() -> Self {
        Self { status: Status::Ok, arguments: Vec::new(), body: Body::None }
    }

    pub fn lock(status: Status, lock: &Lock) -> Self {
        Self { status, arguments: lock_arguments(lock), body: Body::None }
    }

    pub fn send<W: Write + AsFd>(self, output: &mut PacketWriter<W>) -> io::Result<()> {
        output.line(&format!("status {}", self.status.code()))?;
        self.arguments.iter().try_for_each(|argument| output.line(argument))?;
        match self.body {
            Body::None => {}
            Body::Lines(lines) => {
                output.delimiter()?;
                lines.iter().try_for_each(|line| output.line(line))?;
            }
            Body::Object(content) => {
                output.delimiter()?;
                send_object(content, output)?;
            }
        }
        output.finish()
    }
}

impl From<Error> for Reply {
    fn from(mut error: Error) -> Self {
        let arguments = match error.detail.as_deref() {
            Some(Detail::Lock(lock)) => lock_arguments(lock),
            Some(Detail::Operation(operation)) => vec![format!("operation-lock={}", operation.to_json())],
            _ => Vec::new(),
        };
        error.message.truncate(error.message.floor_char_boundary(MAX_PAYLOAD - 1));
        Self { status: error.status, arguments, body: Body::Lines(vec![error.message]) }
    }
}

fn lock_arguments(Lock { id, path, owner, locked_at, .. }: &Lock) -> Vec<String> {
    vec![format!("id={id}"), format!("path={path}"), format!("locked-at={locked_at}"), format!("ownername={owner}")]
}

/// The status has been sent already, so a failure here can only end the connection before the flush.
fn send_object<W: Write + AsFd>(Content { size, mut reader }: Content, output: &mut PacketWriter<W>) -> io::Result<()> {
    if size >= LARGE {
        sys::grow_pipe(output.stream.get_ref());
    }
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
