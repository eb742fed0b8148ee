//! Waiting for a flock, but not for ever. The kernel releases a flock when its holder dies.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::files::Files;
use crate::store::error::{Error, Result};

const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(2);

/// Released when dropped.
#[must_use]
pub struct Flock {
    _file: File,
}

impl Flock {
    pub fn exclusive(files: &Files, name: &str) -> Result<Self> {
        Self::wait(files, name, fs2::FileExt::try_lock_exclusive)
    }

    pub fn shared(files: &Files, name: &str) -> Result<Self> {
        Self::wait(files, name, fs2::FileExt::try_lock_shared)
    }

    fn wait(files: &Files, name: &str, attempt: fn(&File) -> io::Result<()>) -> Result<Self> {
        let file = files.open_for_flock(name)?;
        let deadline = Instant::now() + PATIENCE;
        while !taken(name, attempt(&file))? {
            if Instant::now() > deadline {
                let seconds = PATIENCE.as_secs();
                return Err(Error::Unavailable(format!(
                    "another writer has held {name} for {seconds} seconds; try again"
                )));
            }
            sleep(PAUSE);
        }
        Ok(Self { _file: file })
    }
}

pub fn taken(name: &str, attempt: io::Result<()>) -> Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
        Err(error) => Err(Error::io(&format!("lock {name}"), &error)),
    }
}
