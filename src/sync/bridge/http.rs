//! As much of HTTP/1.1 as git-lfs and our own helpers use with the bridge: JSON bodies of a known length.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::text::decimal;

const MAX_HEAD: u64 = 64 << 10;
/// Holds a batch of 100,000 objects.
const MAX_BODY: u64 = 16 << 20;

/// How long a peer that has not shown its secret yet may be silent.
pub const STRANGER_TIMEOUT: Duration = Duration::from_secs(5);

/// Tells the processes below a git-lfs-sync where its bridge is. git-lfs copies each variable that starts with `GIT_` into
/// its logs.
pub const ADDRESS_VARIABLE: &str = "LFS_SYNC_BRIDGE";

/// The lines of a request or a reply before its body.
pub struct Head(Vec<String>);

impl Head {
    pub fn read(stream: &mut impl BufRead) -> Result<Self> {
        let mut lines = Vec::new();
        for line in stream.take(MAX_HEAD).lines() {
            match line? {
                line if line.is_empty() => return Ok(Self(lines)),
                line => lines.push(line),
            }
        }
        bail!("the head is incomplete or too long")
    }

    /// A word of the first line.
    pub fn word(&self, index: usize) -> &str {
        self.0.first().and_then(|line| line.split(' ').nth(index)).unwrap_or_default()
    }

    pub fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        let headers = self.0.iter().skip(1).filter_map(|line| line.split_once(':'));
        headers.filter(move |(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    pub fn read_body(&self, stream: &mut impl Read) -> Result<Vec<u8>> {
        let length = self.values("content-length").next().map_or(Some(0), decimal).filter(|length| *length <= MAX_BODY);
        let mut body = vec![0; length.context("the body is too long, or has no valid length")? as usize];
        Ok(stream.read_exact(&mut body).map(|()| body)?)
    }
}

pub fn write(mut stream: &TcpStream, head: &str, body: &Value) -> io::Result<()> {
    let (kind, body) = ("Content-Type: application/vnd.git-lfs+json", body.to_string());
    stream.write_all(format!("{head}\r\n{kind}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())
}

/// Where the bridge listens, and the secrets for it.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Address {
    pub port: u16,
    pub token: String,
    /// The bridge answers with this. Once it has ended, another program may have its port.
    pub proof: String,
}

impl Address {
    /// Of all kinds of credentials, git-lfs hides only `Basic` ones in its traces.
    pub fn authorization(&self) -> String {
        format!("Basic {}", self.token)
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }
}

/// A connection to the bridge of a git-lfs-sync above this process.
pub struct Client {
    pub address: Address,
    stream: BufReader<TcpStream>,
}

impl Client {
    pub fn connect() -> Result<Self> {
        let address: Address = serde_json::from_str(&std::env::var(ADDRESS_VARIABLE)?)?;
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, address.port))?;
        stream.set_read_timeout(Some(4 * STRANGER_TIMEOUT))?;
        let mut client = Self { address, stream: BufReader::new(stream) };
        ensure!(client.post::<String>("/proof", json!({}))? == client.address.proof, "the bridge has ended");
        client.stream.get_ref().set_read_timeout(None)?;
        Ok(client)
    }

    pub fn post<T: DeserializeOwned>(&mut self, path: &str, body: Value) -> Result<T> {
        let head = format!("POST {path} HTTP/1.1\r\nAuthorization: {}", self.address.authorization());
        write(self.stream.get_ref(), &head, &body)?;
        let head = Head::read(&mut self.stream).context("the bridge has ended")?;
        let body: Value = serde_json::from_slice(&head.read_body(&mut self.stream)?)?;
        ensure!(head.word(1) == "200", "{}", body["message"].as_str().unwrap_or_default());
        Ok(serde_json::from_value(body)?)
    }
}
