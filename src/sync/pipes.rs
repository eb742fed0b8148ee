//! Streams to and from a child process. A read or a write that has to wait fails with `WouldBlock` after a `TICK`, and can
//! then be repeated.

use std::io;
use std::process::Stdio;
use std::time::Duration;

pub const TICK: Duration = Duration::from_secs(1);

/// Our end of one stream.
#[cfg(unix)]
pub type End = std::os::unix::net::UnixStream;
#[cfg(not(unix))]
pub use super::timed_pipe::End;

/// Our end and the child's end, of its input and of its output. Unlike a pipe, a socket can time out.
#[cfg(unix)]
pub fn open() -> io::Result<[(End, Stdio); 2]> {
    let channel = || {
        let (ours, theirs) = End::pair()?;
        ours.set_read_timeout(Some(TICK)).and_then(|()| ours.set_write_timeout(Some(TICK)))?;
        io::Result::Ok((ours, std::os::fd::OwnedFd::from(theirs).into()))
    };
    Ok([channel()?, channel()?])
}

#[cfg(not(unix))]
pub fn open() -> io::Result<[(End, Stdio); 2]> {
    let ((its_input, requests), (replies, its_output)) = (io::pipe()?, io::pipe()?);
    Ok([(End::writing_to(requests, TICK), its_input.into()), (End::reading_from(replies, TICK), its_output.into())])
}
