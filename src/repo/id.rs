//! The ids of git's objects. Each kind has a type of its own, so that a commit's cannot be passed as a blob's.
//!
//! Where git takes any *revision*, such as `HEAD`, a function takes a `&str`. Each id dereferences to one.

use std::fmt::{self, Display, Write};
use std::ops::Deref;

use anyhow::{Result, ensure};

use crate::text::{is_hex, quoted};

/// The number of hex digits with SHA-1, and with SHA-256.
const LENGTHS: [usize; 2] = [40, 64];

macro_rules! id_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name {
            /// The end of a short id is filled with zero bytes.
            digits: [u8; LENGTHS[1]],
        }

        impl $name {
            pub fn parse(text: &str) -> Result<Self> {
                Ok(Self { digits: digits_of(text)? })
            }

            pub fn as_str(&self) -> &str {
                let length = LENGTHS[usize::from(self.digits[LENGTHS[0]] != 0)];
                str::from_utf8(&self.digits[..length]).expect("checked to be hex")
            }
        }

        impl Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                self.as_str()
            }
        }

        impl Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self)
            }
        }
    };
}

id_type!(
    /// The id of a commit.
    CommitId
);
id_type!(
    /// The id of a file's content in git. For a file in LFS, that content is its pointer.
    BlobId
);
id_type!(
    /// The id of any kind of object. A ref may point to a tag, a tree or a blob, as well as to a commit.
    GitId
);

impl From<CommitId> for GitId {
    fn from(CommitId { digits }: CommitId) -> Self {
        Self { digits }
    }
}

impl From<BlobId> for GitId {
    fn from(BlobId { digits }: BlobId) -> Self {
        Self { digits }
    }
}

fn digits_of(text: &str) -> Result<[u8; LENGTHS[1]]> {
    ensure!(LENGTHS.contains(&text.len()) && is_hex(text), "{} is not the id of a git object", quoted(text));
    let mut digits = [0; LENGTHS[1]];
    digits[..text.len()].copy_from_slice(text.as_bytes());
    Ok(digits)
}

/// Where a ref or a file does not exist, git shows an id of all zeros.
pub fn is_null(id: &str) -> bool {
    id.bytes().all(|digit| digit == b'0')
}

/// Input for git: one revision on each line.
pub fn lines(revisions: impl IntoIterator<Item = impl Display>) -> String {
    let mut text = String::new();
    revisions.into_iter().for_each(|revision| _ = writeln!(text, "{revision}"));
    text
}

/// Input for `git rev-list --stdin`: the commits that `tips` lead to and `except` do not.
pub fn range(tips: impl IntoIterator<Item = impl Display>, except: impl IntoIterator<Item = impl Display>) -> String {
    lines(tips) + &lines(except.into_iter().map(|revision| format!("^{revision}")))
}

#[test]
fn an_id_of_either_length_is_shown_as_it_was_read() {
    for text in ["0".repeat(40), "a".repeat(40), "0".repeat(64)] {
        assert_eq!(CommitId::parse(&text).unwrap().to_string(), text);
    }
    for text in ["", &"a".repeat(41), &"A".repeat(40), &"a".repeat(65)] {
        assert!(CommitId::parse(text).is_err(), "{text}");
    }
}
