//! The name and size of an LFS object, and the way that it travels. Every layer uses these.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::text::{decimal, hex, is_hex, quoted};

/// The SHA-256 of an object's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Oid(pub [u8; 32]);

impl Oid {
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.len() != 64 || !is_hex(text) {
            return Err(format!("bad oid {}: expected 64 lower-case hex digits", quoted(text)));
        }
        let byte_at = |index: usize| {
            let digits = &text[2 * index..2 * index + 2];
            u8::from_str_radix(digits, 16).expect("checked to be hex")
        };
        Ok(Self(std::array::from_fn(byte_at)))
    }

    /// `aa/bb/OID`, as git-lfs lays objects out.
    pub fn fan_out(self) -> String {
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

impl Object {
    pub fn parse(oid: &str, size: &str) -> Result<Self, String> {
        Ok(Self { oid: Oid::parse(oid)?, size: parse_size(size)? })
    }
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    // Clients hold a size in a signed 64-bit number.
    let size = decimal(text).filter(|&size| i64::try_from(size).is_ok());
    size.ok_or_else(|| format!("bad size {}: expected a whole number of bytes", quoted(text)))
}

/// What a client came to do.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Upload,
    Download,
}

impl Direction {
    /// Takes either case, because `git lfs migrate export` sends `Download`.
    pub fn parse(word: &str) -> Option<Self> {
        clap::ValueEnum::from_str(word, true).ok()
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Upload => "upload",
            Self::Download => "download",
        })
    }
}
