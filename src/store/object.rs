//! What names and describes an object.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::text::{hex, is_hex, quoted};

/// The SHA-256 of an object's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Oid(pub(super) [u8; 32]);

impl Oid {
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.len() != 64 || !is_hex(text) {
            return Err(format!("bad oid {}: expected 64 lower-case hex digits", quoted(text)));
        }
        let byte = |i: usize| u8::from_str_radix(&text[2 * i..][..2], 16).expect("checked to be hex");
        Ok(Self(std::array::from_fn(byte)))
    }

    /// `aa/bb/OID`, as git-lfs lays objects out.
    pub(super) fn fan_out(self) -> String {
        let hex = self.to_string();
        format!("{}/{}/{hex}", &hex[..2], &hex[2..4])
    }
}

impl fmt::Display for Oid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex(&self.0))
    }
}

impl TryFrom<String> for Oid {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text)
    }
}

impl From<Oid> for String {
    fn from(oid: Oid) -> Self {
        oid.to_string()
    }
}

/// An object as a pointer or a client describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Object {
    pub oid: Oid,
    pub size: u64,
}

/// An object as it is stored.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub oid: Oid,
    pub size: u64,
    pub modified: Timestamp,
}

pub struct Content {
    /// Of the whole object, wherever reading starts.
    pub size: u64,
    pub reader: Reader,
}

pub enum Reader {
    File(File),
    Stream(Box<dyn Read + Send>),
}

/// Names the cause when a reader ends before the size that it promised.
pub fn shrank(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("the stored object shrank while it was being sent"),
        _ => error,
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::File(file) => file.read(buffer),
            Self::Stream(stream) => stream.read(buffer),
        }
    }
}
