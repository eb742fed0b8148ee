//! A client of the SSH protocol that shares no code with the server.

use std::io::{self, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use super::{Ran, Text, oid};

pub const FLUSH: &[u8] = b"0000";
pub const DELIMITER: &[u8] = b"0001";

pub fn packet(data: &[u8]) -> Vec<u8> {
    [format!("{:04x}", data.len() + 4).as_bytes(), data].concat()
}

pub fn lines(lines: &[impl AsRef<str>]) -> Vec<u8> {
    lines.iter().flat_map(|line| packet(format!("{}\n", line.as_ref()).as_bytes())).collect()
}

/// The start of a put, up to and with its delimiter.
pub fn put_head(oid: &str, size: usize) -> Vec<u8> {
    [&lines(&[format!("put-object {oid}"), format!("size={size}")]), DELIMITER].concat()
}

/// A whole put of `object` with more arguments, and with any body.
pub fn put_request(object: &[u8], arguments: &[impl AsRef<str>], body: &[u8]) -> Vec<u8> {
    let head = lines(&[format!("put-object {}", oid(object)), format!("size={}", object.len())]);
    [&head, &lines(arguments), DELIMITER, &packets(body), FLUSH].concat()
}

/// Bytes in packets of the size that git-lfs sends.
pub fn packets(bytes: &[u8]) -> Vec<u8> {
    bytes.chunks(32 << 10).map(packet).collect::<Vec<_>>().concat()
}

#[derive(Debug, Default)]
pub struct Reply {
    pub status: u16,
    pub arguments: Vec<String>,
    /// `None` if there was no delimiter.
    pub body: Option<Vec<Vec<u8>>>,
}

impl Reply {
    /// Asserts the status, and that an error has the one line that git-lfs shows.
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        assert!(status < 400 || self.lines().len() == 1 && !self.lines()[0].contains('\n'), "{self:?}");
        self
    }

    pub fn argument(&self, key: &str) -> Option<String> {
        self.arguments.iter().find_map(|line| line.strip_prefix(&format!("{key}="))).map(str::to_owned)
    }

    pub fn id(&self) -> String {
        self.argument("id").unwrap()
    }

    pub fn lines(&self) -> Vec<String> {
        self.body.iter().flatten().map(|line| text(line)).collect()
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.body.as_ref().unwrap().concat()
    }

    /// One field of each lock in a listing.
    pub fn listed(&self, field: &str) -> Vec<String> {
        let value = |line: &String| Some(line.strip_prefix(&format!("{field} "))?.splitn(2, ' ').last()?.to_owned());
        self.lines().iter().filter_map(value).collect()
    }

    /// The actions in the reply to a batch.
    pub fn actions(&self) -> Vec<String> {
        self.lines().iter().map(|line| line.split(' ').nth(2).unwrap().to_owned()).collect()
    }
}

impl Text for Reply {
    fn text(&self) -> String {
        [self.arguments.clone(), self.lines()].concat().join("\n")
    }
}

fn text(line: &[u8]) -> String {
    String::from_utf8_lossy(line.strip_suffix(b"\n").unwrap_or(line)).into_owned()
}

#[derive(Debug, PartialEq)]
pub enum Packet {
    Flush,
    Delimiter,
    Data(Vec<u8>),
}

pub fn read_packet(input: &mut impl Read) -> io::Result<Packet> {
    let mut header = [0; 4];
    input.read_exact(&mut header)?;
    match usize::from_str_radix(str::from_utf8(&header).unwrap(), 16).unwrap() {
        0 => Ok(Packet::Flush),
        1 => Ok(Packet::Delimiter),
        length => {
            assert!((5..=65_519).contains(&length), "a packet of {length} bytes");
            let mut data = vec![0; length - 4];
            input.read_exact(&mut data).map(|()| Packet::Data(data))
        }
    }
}

/// Reads one message: the lines before the delimiter, and the packets after it.
pub fn message(input: &mut impl Read) -> io::Result<Reply> {
    let mut reply = Reply::default();
    loop {
        match (read_packet(input)?, &mut reply.body) {
            (Packet::Flush, _) => return Ok(reply),
            (Packet::Delimiter, body) => assert!(body.replace(Vec::new()).is_none(), "two delimiters"),
            (Packet::Data(data), Some(body)) => body.push(data),
            (Packet::Data(data), None) => reply.arguments.push(text(&data)),
        }
    }
}

pub struct Wire {
    pub child: Child,
    input: Option<ChildStdin>,
    pub output: BufReader<ChildStdout>,
}

impl Wire {
    /// Starts the server and agrees on the version.
    #[track_caller]
    pub fn open(command: &mut Command) -> Self {
        let mut wire = Self::spawn(command);
        if wire.handshake().is_err() {
            panic!("no handshake: {:?}", wire.end());
        }
        wire
    }

    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Self { input: child.stdin.take(), output: BufReader::new(child.stdout.take().unwrap()), child }
    }

    /// Sends a request, and loses the connection after so many bytes of the reply.
    pub fn hang_up_after(command: &mut Command, request: &[&str], length: u64) {
        // Closing a pipe would not do: while another test starts a program, its fork holds our end open.
        let (mut output, theirs) = UnixStream::pair().unwrap();
        command.stdin(Stdio::piped()).stdout(OwnedFd::from(theirs)).stderr(Stdio::null());
        let mut child = command.spawn().unwrap();
        command.stdout(Stdio::null());
        let mut input = child.stdin.take().unwrap();
        message(&mut output).unwrap();
        if length == 0 {
            output.shutdown(Shutdown::Read).unwrap();
        }
        input.write_all(&[lines(request), FLUSH.to_vec()].concat()).unwrap();
        io::copy(&mut (&output).take(length), &mut io::sink()).unwrap();
        output.shutdown(Shutdown::Both).unwrap();
        drop(output);
        drop(input);
        child.wait().unwrap();
    }

    pub fn handshake(&mut self) -> io::Result<()> {
        assert_eq!(
            message(&mut self.output)?.arguments,
            ["version=1", "locking", "compression=zstd", "delta=fastcdc", "resume", "ranges=get", "ranges=put"]
        );
        self.exchange(&[&lines(&["version 1"]), FLUSH].concat())?.is(200);
        Ok(())
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.input.as_mut().unwrap().write_all(bytes).unwrap();
    }

    pub fn reply(&mut self) -> io::Result<Reply> {
        let mut reply = message(&mut self.output)?;
        reply.status = reply.arguments.remove(0).strip_prefix("status ").unwrap().parse().unwrap();
        Ok(reply)
    }

    pub fn exchange(&mut self, request: &[u8]) -> io::Result<Reply> {
        self.input.as_mut().unwrap().write_all(request)?;
        self.reply()
    }

    pub fn ask(&mut self, request: &[&str]) -> Reply {
        self.exchange(&[&lines(request), FLUSH].concat()).unwrap()
    }

    pub fn batch_lines(&mut self, arguments: &[&str], body: &[impl AsRef<str>]) -> Reply {
        self.exchange(&[&lines(&["batch"]), &lines(arguments), DELIMITER, &lines(body), FLUSH].concat()).unwrap()
    }

    pub fn batch(&mut self, arguments: &[&str], objects: &[&[u8]]) -> Reply {
        self.batch_lines(
            arguments,
            &objects.iter().map(|bytes| format!("{} {}", oid(bytes), bytes.len())).collect::<Vec<_>>(),
        )
    }

    pub fn put(&mut self, bytes: &[u8]) -> Reply {
        self.put_as(&oid(bytes), bytes.len(), bytes)
    }

    pub fn put_as(&mut self, oid: &str, size: usize, bytes: &[u8]) -> Reply {
        self.exchange(&[&put_head(oid, size), &packets(bytes), FLUSH].concat()).unwrap()
    }

    /// A resumable put.
    pub fn put_from(&mut self, object: &[u8], offset: usize, body: &[u8]) -> Reply {
        self.exchange(&put_request(object, &[format!("offset={offset}")], body)).unwrap()
    }

    /// Where a batch says that the upload of this object can go on.
    pub fn resume_offset(&mut self, object: &[u8]) -> io::Result<usize> {
        let body = lines(&[format!("{} {}", oid(object), object.len())]);
        let reply = self.exchange(&[&lines(&["batch", "resume=true"]), DELIMITER, &body, FLUSH].concat())?.is(200);
        Ok(reply.lines()[0].split_once(" offset=").map_or(0, |(_, offset)| offset.parse().unwrap()))
    }

    pub fn list_chunks(&mut self, base: &[u8]) -> Reply {
        self.ask(&[&format!("list-chunks {}", oid(base))])
    }

    pub fn verify(&mut self, bytes: &[u8]) -> Reply {
        self.ask(&[&format!("verify-object {}", oid(bytes)), &format!("size={}", bytes.len())])
    }

    pub fn get(&mut self, bytes: &[u8]) -> Reply {
        self.ask(&[&format!("get-object {}", oid(bytes))])
    }

    /// Asserts that the server gives these bytes back.
    #[track_caller]
    pub fn has(&mut self, bytes: &[u8]) {
        let reply = self.get(bytes).is(200);
        assert_eq!(reply.argument("size"), Some(bytes.len().to_string()));
        assert!(reply.bytes() == bytes, "the object came back changed");
    }

    pub fn lock(&mut self, path: &str) -> Reply {
        self.ask(&["lock", &format!("path={path}")])
    }

    pub fn unlock(&mut self, id: &str) -> Reply {
        self.ask(&[&format!("unlock {id}")])
    }

    pub fn list(&mut self, arguments: &[&str]) -> Reply {
        self.ask(&[&["list-lock"], arguments].concat())
    }

    /// The paths of all locks, through all pages of this size, sorted.
    pub fn paths(&mut self, limit: usize) -> Vec<String> {
        let (mut paths, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(from) = cursor {
            let page = self.list(&[&format!("limit={limit}"), &format!("cursor={from}")]).is(200);
            paths.extend(page.listed("path"));
            cursor = page.argument("next-cursor");
        }
        paths.sort();
        paths
    }

    /// Closes the input, and gives all that the server still says.
    pub fn end(mut self) -> Ran {
        self.input = None;
        let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
        self.output.read_to_end(&mut stdout).unwrap();
        self.child.stderr.take().unwrap().read_to_end(&mut stderr).unwrap();
        std::process::Output { status: self.child.wait().unwrap(), stdout, stderr }.into()
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.input = None;
        let _ = io::copy(&mut self.output, &mut io::sink());
        let _ = self.child.wait();
    }
}
