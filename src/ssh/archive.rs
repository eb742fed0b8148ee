//! The protocol of `git upload-archive`, which `git-lfs-shell` speaks itself under `archive.lfs`.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, ensure};

use crate::protocol::{MAX_PAYLOAD, Packet, PacketReader, PacketWriter};
use crate::service::{Band, Session};
use crate::sys;
use crate::text::printable;

/// git's own limit is about the same.
const MAX_ARGUMENTS: usize = 64;

pub fn run(session: &Session) -> Result<()> {
    let arguments = read_arguments()?;
    let mut packets = PacketWriter::new(sys::unbuffered(io::stdout())?);
    packets.line("ACK")?;
    packets.finish()?;

    let mut messages = Vec::new();
    let mut archive = BufWriter::with_capacity(MAX_PAYLOAD - 1, Sideband(&mut packets, Band::Archive));
    let outcome = session.archive(&arguments, &mut archive, &mut messages);
    archive.into_inner().map_err(io::IntoInnerError::into_error)?;
    Sideband(&mut packets, Band::Message).write_all(&messages)?;
    if let Err(error) = &outcome {
        Sideband(&mut packets, Band::Failure).write_all(printable(&format!("{error:#}")).as_bytes())?;
    }
    packets.finish()?;
    outcome.ok().context("git archive has failed")
}

fn read_arguments() -> Result<Vec<OsString>> {
    let (mut packets, mut arguments) = (PacketReader::new(io::stdin().lock()), Vec::new());
    while let Packet::Data(length) = packets.packet()? {
        ensure!(arguments.len() < MAX_ARGUMENTS, "git archive takes at most {MAX_ARGUMENTS} arguments");
        let line = packets.line(length)?;
        let argument = line.strip_prefix(b"argument ").context("expected the arguments of git archive")?;
        arguments.push(OsString::from_vec(argument.to_vec()));
    }
    Ok(arguments)
}

/// Turns each write into one packet of a band.
struct Sideband<'a, W: Write>(&'a mut PacketWriter<W>, Band);

impl<W: Write> Write for Sideband<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = bytes.len().min(MAX_PAYLOAD - 1);
        self.0.data(&[&[self.1 as u8], &bytes[..count]].concat())?;
        Ok(count)
    }

    /// The end of the reply sends what is left.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
