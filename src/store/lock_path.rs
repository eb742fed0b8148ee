//! The path of a locked file, and when two paths are the same file.

use std::collections::BTreeSet;
use std::fmt;

use caseless::Caseless;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use unicode_normalization::UnicodeNormalization;

use crate::repo::file_history::NameTest;
use crate::text::quoted;

const MAX_BYTES: usize = 4096;

/// A clean path from the top of the work tree, in the letter case and Unicode form that it came in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct LockPath(String);

impl LockPath {
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::try_from(text.to_owned())
    }

    /// A path as git has it. Returns `None` for one that nobody can have locked.
    pub fn from_git(path: &[u8]) -> Option<Self> {
        Self::parse(str::from_utf8(path).ok()?).ok()
    }

    /// The same path with `/` for each of Windows' `\`, which is how a new lock stores it.
    pub fn with_slashes(&self) -> Self {
        Self::parse(&self.0.replace('\\', "/")).unwrap_or_else(|_| self.clone())
    }

    /// Equal for two paths that name one file. Windows and macOS open the same file under all these spellings.
    pub fn key(&self, ignore_case: bool) -> String {
        if self.0.contains('\\') { self.with_slashes().folded(ignore_case) } else { self.folded(ignore_case) }
    }

    /// For each part of the path, a test of whether a name in a git tree is a spelling of that part.
    pub fn name_tests(&self, ignore_case: bool) -> Vec<NameTest<'static>> {
        let test_for = |part: &str| -> NameTest<'static> {
            let part = part.to_owned();
            Box::new(move |name| match (name.is_ascii(), ignore_case) {
                (true, true) => name.eq_ignore_ascii_case(part.as_bytes()),
                (true, false) => name == part.as_bytes(),
                (false, _) => Self::from_git(name).is_some_and(|name| name.folded(ignore_case) == part),
            })
        };
        self.key(ignore_case).split('/').map(test_for).collect()
    }

    /// Its likely spellings, for git. That ignores the case of ASCII letters only.
    pub fn pathspecs(&self, ignore_case: bool) -> Vec<String> {
        let (path, magic) = (self.with_slashes().0, if ignore_case { "literal,icase" } else { "literal" });
        let forms: BTreeSet<String> = [path.nfc().collect(), path.nfd().collect(), path].into();
        forms.iter().map(|form| format!(":({magic}){form}")).collect()
    }

    /// Like `key`, but with the separators as they are.
    pub(super) fn folded(&self, ignore_case: bool) -> String {
        match (self.0.is_ascii(), ignore_case) {
            (true, true) => self.0.to_ascii_lowercase(),
            (true, false) => self.0.clone(),
            (false, true) => self.0.nfd().default_case_fold().nfc().collect(),
            (false, false) => self.0.nfc().collect(),
        }
    }

    /// Always by the fully folded path, so that `locks.ignoreCase` can change at any time.
    pub(super) fn shard(&self) -> u8 {
        Sha256::digest(self.folded(true))[0]
    }

    /// The shards of this file's spellings with a `\` in them, which earlier releases stored as they came.
    pub(super) fn backslash_shards(&self) -> BTreeSet<u8> {
        let key = self.key(true);
        let separators: Vec<usize> = key.match_indices('/').map(|(index, _)| index).collect();
        // From here on there are as many spellings as shards.
        if separators.len() >= 8 {
            return (0..=u8::MAX).collect();
        }
        let shard_of_spelling = |backslashes: u32| {
            let mut spelling = key.clone().into_bytes();
            for (bit, &index) in separators.iter().enumerate() {
                if backslashes & (1 << bit) != 0 {
                    spelling[index] = b'\\';
                }
            }
            Sha256::digest(spelling)[0]
        };
        let as_given = self.0.contains('\\').then(|| self.shard());
        (1..1 << separators.len()).map(shard_of_spelling).chain(as_given).collect()
    }
}

impl TryFrom<String> for LockPath {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let bad = |cause: &str| format!("bad path {}: {cause}", quoted(&text));
        if text.len() > MAX_BYTES {
            return Err(bad(&format!("it is longer than {MAX_BYTES} bytes")));
        } else if text.contains(char::is_control) {
            return Err(bad("it has a control character"));
        } else if !text.split('/').any(|part| matches!(part, "" | "." | "..")) {
            return Ok(Self(text));
        }
        let mut parts = Vec::new();
        for part in text.split('/') {
            match part {
                "" | "." => {}
                ".." => drop(parts.pop().ok_or_else(|| bad("it climbs out of the repository with '..'"))?),
                _ => parts.push(part),
            }
        }
        if parts.is_empty() { Err(bad("it is empty")) } else { Ok(Self(parts.join("/"))) }
    }
}

impl fmt::Display for LockPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_file_have_one_key() {
        let key = |text, ignore_case| LockPath::parse(text).unwrap().key(ignore_case);
        assert_eq!(key("/./Art//x/../Cafe\u{301}.PSD/", true), "art/caf\u{e9}.psd");
        assert_eq!(key("Cafe\u{301}", false), "Caf\u{e9}");
        assert_eq!(key("Stra\u{df}e", true), key("STRASSE", true));
        assert_eq!(key("\u{212a}", true), "k");
    }

    /// Stored locks would be lost from sight if these changed.
    #[test]
    fn the_shard_is_the_first_byte_of_the_folded_paths_hash() {
        assert_eq!(LockPath::parse("ABC").unwrap().shard(), 0xba);
    }
}
