//! The command line that a client sends through sshd. It is parsed here and never reaches a shell.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use crate::object::Direction;
use crate::text::{quoted, quoted_bytes};

/// The two programs that git-lfs asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lfs {
    Transfer,
    Authenticate,
}

/// The repository that a command names, and whether it writes.
#[derive(Debug, PartialEq)]
pub struct Target {
    pub path: PathBuf,
    pub direction: Direction,
}

/// A command that `git-lfs-shell` admits.
#[derive(Debug, PartialEq)]
pub enum Command {
    /// A git subcommand.
    Git(&'static str, Target),
    Lfs(Lfs, Target),
}

const GIT: [(&str, Direction); 3] = [
    ("upload-pack", Direction::Download),
    ("upload-archive", Direction::Download),
    ("receive-pack", Direction::Upload),
];

impl Command {
    pub fn parse(line: &OsStr) -> Result<Self> {
        let after = |prefix: &str| line.as_bytes().strip_prefix(prefix.as_bytes());
        for (name, direction) in GIT {
            if let Some(argument) = after(&format!("git-{name} ")).or_else(|| after(&format!("git {name} "))) {
                let path = unquote(argument).with_context(|| format!("git-{name} takes one path in single quotes"))?;
                return Ok(Self::Git(name, target(path, direction)?));
            }
        }
        for program in [Lfs::Transfer, Lfs::Authenticate] {
            if let Some(arguments) = after(&format!("{} ", program.name())) {
                return Ok(Self::Lfs(program, program.parse(OsStr::from_bytes(arguments))?));
            }
        }
        bail!("{} is not allowed; this account serves git and Git LFS only", quoted(&line.to_string_lossy()))
    }
}

impl Lfs {
    pub fn name(self) -> &'static str {
        match self {
            Self::Transfer => "git-lfs-transfer",
            Self::Authenticate => "git-lfs-authenticate",
        }
    }

    /// git-lfs does not quote the path, so all that stands before the operation is the path.
    pub(super) fn parse(self, arguments: &OsStr) -> Result<Target> {
        let operation = |bytes| {
            let (path, word) = split_last(bytes)?;
            Some((path, Direction::parse(str::from_utf8(word).ok()?)?))
        };
        let bytes = arguments.as_bytes().trim_ascii_end();
        // Old clients add an OID to authenticate. The token is for the repository all the same.
        let before_oid = || operation(split_last(bytes).filter(|_| self == Self::Authenticate)?.0);
        let (path, direction) = operation(bytes).or_else(before_oid).with_context(|| {
            format!("expected a path, then upload or download, not {}", quoted(&arguments.to_string_lossy()))
        })?;
        target(unquote(path).unwrap_or_else(|| path.to_vec()), direction)
    }
}

fn split_last(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let space = bytes.iter().rposition(|&b| b == b' ')?;
    Some((&bytes[..space], &bytes[space + 1..]))
}

fn target(path: Vec<u8>, direction: Direction) -> Result<Target> {
    ensure!(!path.is_empty() && !path.starts_with(b"-"), "{} is not a repository's path", quoted_bytes(&path));
    Ok(Target { path: OsString::from_vec(path).into(), direction })
}

/// Undoes git's quoting: one word in single quotes, in which `'` and `!` are written `'\''` and `'\!'`.
fn unquote(quoted: &[u8]) -> Option<Vec<u8>> {
    let mut rest = quoted.strip_prefix(b"'")?;
    let mut word = Vec::new();
    loop {
        rest = match rest {
            [b'\''] => return Some(word),
            [b'\'', b'\\', byte @ (b'\'' | b'!'), b'\'', rest @ ..] => {
                word.push(*byte);
                rest
            }
            [] | [b'\'', ..] => return None,
            [byte, rest @ ..] => {
                word.push(*byte);
                rest
            }
        };
    }
}
