//! What git's own configuration says about a repository, read without starting git.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};

use super::git_dir::Repo;
use crate::config::{syntax, values};
use crate::sys;
use crate::text::quoted;

/// git's own limit.
const MAX_INCLUDE_DEPTH: usize = 10;

/// The value of `core.sharedRepository`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sharing {
    Umask,
    /// These permission bits, on top of what the umask leaves.
    AtLeast(u32),
    Exactly(u32),
}

impl Sharing {
    pub fn of(repo: &Repo) -> Result<Self> {
        let personal =
            sys::home().into_iter().flat_map(|home| [home.join(".config/git/config"), home.join(".gitconfig")]);
        let mut value = None;
        for file in [PathBuf::from("/etc/gitconfig")].into_iter().chain(personal).chain([repo.dir.join("config")]) {
            read_sharing(&file, 0, &mut value).context("git's configuration for this repository is broken")?;
        }
        value.map_or(Ok(Self::Umask), |value| Self::parse(&value))
    }

    fn parse(value: &str) -> Result<Self> {
        const GROUP: Sharing = Sharing::AtLeast(0o660);
        Ok(match (value, u32::from_str_radix(value, 8)) {
            ("umask" | "", _) | (_, Ok(0)) => Self::Umask,
            ("group", _) | (_, Ok(1)) => GROUP,
            ("all" | "world" | "everybody", _) | (_, Ok(2)) => Self::AtLeast(0o664),
            (_, Ok(mode)) if mode & 0o600 == 0o600 => Self::Exactly(mode & 0o666),
            _ => match values::boolean(value) {
                Ok(true) => GROUP,
                Ok(false) => Self::Umask,
                Err(_) => bail!("core.sharedRepository is {}, which git refuses too", quoted(value)),
            },
        })
    }

    /// The mode for something that was just made with `mode`.
    pub fn adjust(self, mode: u32, is_directory: bool) -> u32 {
        let (kept, mut added) = match self {
            Self::Umask => return mode,
            Self::AtLeast(bits) => (mode, bits),
            Self::Exactly(bits) => (mode & !0o777, bits),
        };
        if is_directory {
            added |= (added & 0o444) >> 2;
            if added & 0o060 != 0 {
                added |= 0o2000;
            }
        }
        kept | added
    }
}

fn read_sharing(file: &Path, depth: usize, value: &mut Option<String>) -> Result<()> {
    use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    ensure!(depth <= MAX_INCLUDE_DEPTH, "its includes go in a circle");
    let text = match fs::read(file) {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | PermissionDenied) => return Ok(()),
        text => text?,
    };
    for section in syntax::sections(&text)?.into_iter().filter(|section| section.subsection.is_none()) {
        for entry in section.entries {
            match (section.name.as_str(), entry.key.to_ascii_lowercase().as_str(), entry.value) {
                ("core", "sharedrepository", set) => *value = set.or(Some("true".into())),
                ("include", "path", Some(path)) => {
                    if let Some(path) = sys::expand_tilde(path.as_ref()) {
                        read_sharing(&file.parent().unwrap_or(file).join(path), depth + 1, value)?;
                    }
                }
                _ => {}
            }
        }
    }
    Ok(())
}
