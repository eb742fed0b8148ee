//! Running `git upload-archive`, which applies the same rules as it would to the client.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};

use crate::protocol::{Packet, PacketReader, PacketWriter};
use crate::repo::Repo;
use crate::repo::git::{Git, Setting};

/// The first byte of each packet of a reply says what it carries.
#[derive(Clone, Copy)]
pub enum Band {
    Archive = 1,
    Message = 2,
    Failure = 3,
}

/// Who has chosen the revision.
#[derive(Clone, Copy, PartialEq)]
pub enum ChosenBy {
    /// git allows only what a ref names, unless its configuration says otherwise.
    Client,
    /// It is the id of what git has allowed the client.
    Server,
}

/// Hands the archive to `consume`, and adds what git has to say to `messages`.
pub fn run<T>(
    repo: &Repo,
    arguments: &[OsString],
    chosen_by: ChosenBy,
    messages: &mut Vec<u8>,
    consume: impl FnOnce(&mut dyn Read) -> Result<T>,
) -> Result<T> {
    let mut input = Vec::new();
    let mut request = PacketWriter::new(&mut input);
    arguments.iter().try_for_each(|argument| request.data(&[b"argument ", argument.as_bytes(), b"\n"].concat()))?;
    request.finish()?;
    drop(request);

    // The account may have git-lfs installed, whose filter would look for a server to download from.
    let mut args = vec!["-c", "filter.lfs.process=", "-c", "filter.lfs.smudge=", "-c", "filter.lfs.required=false"];
    if chosen_by == ChosenBy::Server {
        args.extend(["-c", "uploadArchive.allowUnreachable=true"]);
    }
    args.extend(["upload-archive", "."]);
    let (mut said, mut has_failed) = (Vec::new(), false);
    let outcome = Git::new(repo.git_dir.clone(), Setting::Server).stream(&args, &input, |output| {
        let mut packets = PacketReader::new(output);
        // The reply begins with ACK and a flush.
        while let Packet::Data(length) = packets.packet()? {
            packets.line(length)?;
        }
        let mut reply = Reply { packets, remaining: Some(0), band: 0, said: &mut said, has_failed: &mut has_failed };
        let value = consume(&mut reply)?;
        io::copy(&mut reply, &mut io::sink())?;
        Ok(value)
    });
    if has_failed {
        let said = String::from_utf8_lossy(&said);
        let cause = said.lines().find_map(|line| line.strip_prefix("fatal: ").or(line.strip_prefix("error: ")));
        bail!("{}", cause.or(said.lines().next()).unwrap_or_default());
    }
    messages.append(&mut said);
    outcome
}

/// Reads the archive, and puts the other bands aside.
struct Reply<'a, R> {
    packets: PacketReader<R>,
    /// Of the present packet. `None` after the last.
    remaining: Option<usize>,
    band: u8,
    said: &'a mut Vec<u8>,
    has_failed: &'a mut bool,
}

impl<R: Read> Read for Reply<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(remaining) = self.remaining.filter(|_| !buffer.is_empty()) {
            if remaining == 0 {
                self.remaining = match self.packets.packet()? {
                    Packet::Data(length @ 1..) => {
                        Some(length - self.packets.data(std::slice::from_mut(&mut self.band))?)
                    }
                    _ => None,
                };
                continue;
            }
            let wanted = remaining.min(buffer.len());
            let count = self.packets.data(&mut buffer[..wanted])?;
            self.remaining = Some(remaining - count);
            if self.band == Band::Archive as u8 {
                return Ok(count);
            }
            self.said.extend(&buffer[..count]);
            *self.has_failed |= self.band == Band::Failure as u8;
        }
        Ok(0)
    }
}
