//! Finding the configuration file.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use anyhow::{Context, Result};

use super::settings::Config;
use super::{encoding, read};
use crate::sys;

pub const VARIABLE: &str = "LFS_HOST_CONFIG";
const SYSTEM_FILE: &str = "/etc/git-lfs-host/config";

impl Config {
    /// Reads the file that `locate` finds, or gives the defaults if there is none.
    pub fn load(flag: Option<&Path>) -> Result<Self> {
        match locate(flag)? {
            Some(file) => read::parse(&encoding::read(&file)?, &file),
            None => Ok(Self::default()),
        }
    }
}

/// The file that `--config` or the environment names.
pub fn named(flag: Option<&Path>) -> Result<Option<PathBuf>> {
    let file = flag.map(Path::to_owned).or_else(|| env::var_os(VARIABLE).map(PathBuf::from));
    file.map(std::path::absolute).transpose().context("the name of the configuration file is empty")
}

fn personal_file() -> Option<PathBuf> {
    sys::home().map(|home| home.join(".config/git-lfs-host/config"))
}

/// Where the configuration is, or where a new one should go.
pub fn locate_or_default(flag: Option<&Path>) -> Result<PathBuf> {
    let default = || if sys::is_root() { Some(SYSTEM_FILE.into()) } else { personal_file() };
    locate(flag)?.or_else(default).context("this account has no home directory; use --config")
}

/// The named file, else the first default one that is not known to be absent.
fn locate(flag: Option<&Path>) -> Result<Option<PathBuf>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    let absent =
        |file: &PathBuf| fs::symlink_metadata(file).is_err_and(|e| matches!(e.kind(), NotFound | NotADirectory));
    let mut defaults = personal_file().into_iter().chain([SYSTEM_FILE.into()]);
    Ok(named(flag)?.or_else(|| defaults.find(|file| !absent(file))))
}
