//! Waiting for a flock, with a time limit. The kernel releases a flock when its holder dies.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::writer::Writer;
use crate::store::error::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(2);

/// A flock that is held until this is dropped.
#[must_use]
pub struct Flock {
    _file: File,
}

impl Flock {
    pub fn exclusive(writer: &Writer, name: &str) -> Result<Self> {
        Self::wait(writer, name, fs2::FileExt::try_lock_exclusive)
    }

    pub fn shared(writer: &Writer, name: &str) -> Result<Self> {
        Self::wait(writer, name, fs2::FileExt::try_lock_shared)
    }

    fn wait(writer: &Writer, name: &str, attempt: fn(&File) -> io::Result<()>) -> Result<Self> {
        let file = writer.open_for_flock(name)?;
        let deadline = Instant::now() + TIMEOUT;
        while !was_acquired(name, attempt(&file))? {
            if Instant::now() > deadline {
                let seconds = TIMEOUT.as_secs();
                return Err(Error::Unavailable(format!(
                    "another writer has held {name} for {seconds} seconds; try again"
                )));
            }
            sleep(PAUSE);
        }
        Ok(Self { _file: file })
    }
}

/// Interprets an attempt to take a flock without blocking.
pub fn was_acquired(name: &str, attempt: io::Result<()>) -> Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
        Err(error) => Err(Error::io(&format!("lock {name}"), &error)),
    }
}
