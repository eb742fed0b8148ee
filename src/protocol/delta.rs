//! A *delta*: instructions that build an object from literal bytes and from ranges of a base.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use super::binary::{invalid, read_array, read_array_or_end, read_part};
use super::signature::Signature;

/// Followed by a length of 4 bytes, and that many bytes of the object.
const LITERAL: u8 = 0;
/// Followed by a length of 4 bytes and an offset into the base of 8.
const COPY: u8 = 1;

/// A delta may be tiny, and would then sit in buffers until its end. So it is flushed after this much of the object,
/// which lets the receiver work at the same time as the sender.
const FLUSH_INTERVAL: u64 = 32 << 20;

/// The object that a delta copies from.
pub trait Base: Read + Seek {}

impl<T: Read + Seek> Base for T {}

pub fn encode(object: impl Read, signature: &Signature, output: &mut dyn Write) -> io::Result<()> {
    // Adjacent chunks of the base are gathered into one copy.
    let mut pending = 0..0;
    let mut next_chunk = 0;
    let mut since_flush = 0;
    for bytes in signature.split(object) {
        let bytes = bytes?;
        match signature.find(&bytes, next_chunk) {
            Some(index) => {
                let range = signature.range(index);
                if range.start != pending.end {
                    write_copy(&mut pending, output)?;
                    pending.start = range.start;
                }
                pending.end = range.end;
                next_chunk = index + 1;
            }
            None => {
                write_copy(&mut pending, output)?;
                output.write_all(&[LITERAL])?;
                output.write_all(&(bytes.len() as u32).to_be_bytes())?;
                output.write_all(&bytes)?;
            }
        }
        since_flush += bytes.len() as u64;
        if since_flush >= FLUSH_INTERVAL {
            write_copy(&mut pending, output)?;
            output.flush()?;
            since_flush = 0;
        }
    }
    write_copy(&mut pending, output)
}

/// Writes the copy if there is one, and leaves the range empty.
fn write_copy(range: &mut Range<u64>, output: &mut dyn Write) -> io::Result<()> {
    if !range.is_empty() {
        output.write_all(&[COPY])?;
        output.write_all(&((range.end - range.start) as u32).to_be_bytes())?;
        output.write_all(&range.start.to_be_bytes())?;
        range.start = range.end;
    }
    Ok(())
}

/// A reader of the object that a delta describes. It keeps no bytes, so no delta can make it use more memory.
pub struct Decoder<R, B> {
    delta: R,
    base: B,
    base_size: u64,
    /// The instruction that is being carried out, and how many of its bytes are left.
    instruction: u8,
    remaining: u64,
}

impl<R: Read, B: Base> Decoder<R, B> {
    pub fn new(delta: R, mut base: B) -> io::Result<Self> {
        let base_size = base.seek(SeekFrom::End(0))?;
        Ok(Self { delta, base, base_size, instruction: LITERAL, remaining: 0 })
    }

    fn begin(&mut self, instruction: u8) -> io::Result<()> {
        if ![LITERAL, COPY].contains(&instruction) {
            return Err(invalid(format!("{instruction} is not an instruction of a delta")));
        }
        let length = u64::from(u32::from_be_bytes(read_array(&mut self.delta)?));
        if length == 0 {
            return Err(invalid("an instruction of the delta has no bytes"));
        }
        if instruction == COPY {
            let offset = u64::from_be_bytes(read_array(&mut self.delta)?);
            if offset.saturating_add(length) > self.base_size {
                let size = self.base_size;
                return Err(invalid(format!(
                    "the delta copies {length} bytes at {offset}, outside its base of {size}"
                )));
            }
            self.base.seek(SeekFrom::Start(offset))?;
        }
        self.instruction = instruction;
        self.remaining = length;
        Ok(())
    }
}

impl<R: Read, B: Base> Read for Decoder<R, B> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.remaining == 0 {
            let Some([instruction]) = read_array_or_end(&mut self.delta)? else { return Ok(0) };
            self.begin(instruction)?;
        }
        match self.instruction {
            COPY => read_part(&mut self.base, buffer, &mut self.remaining),
            _ => read_part(&mut self.delta, buffer, &mut self.remaining),
        }
    }
}
