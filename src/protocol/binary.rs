//! Reading the fixed-size fields of signatures, deltas and compressed blocks.

use std::io::{self, ErrorKind, Read};

pub fn invalid(cause: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.into())
}

pub fn truncated() -> io::Error {
    invalid("the body ends in the middle of a record")
}

pub fn read_exact(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<()> {
    input.read_exact(buffer).map_err(|error| if error.kind() == ErrorKind::UnexpectedEof { truncated() } else { error })
}

pub fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    read_exact(input, &mut bytes)?;
    Ok(bytes)
}

/// Reads the first field of a record, or returns `None` if the input ends just before it.
pub fn read_array_or_end<const N: usize>(input: &mut impl Read) -> io::Result<Option<[u8; N]>> {
    let mut bytes = [0; N];
    match input.read(&mut bytes)? {
        0 => Ok(None),
        count => read_exact(input, &mut bytes[count..]).map(|()| Some(bytes)),
    }
}

/// Reads at least one of the `remaining` bytes of a record, and counts them off.
pub fn read_part(input: &mut impl Read, buffer: &mut [u8], remaining: &mut u64) -> io::Result<usize> {
    let count = input.take(*remaining).read(buffer)?;
    if count == 0 && !buffer.is_empty() {
        return Err(truncated());
    }
    *remaining -= count as u64;
    Ok(count)
}
