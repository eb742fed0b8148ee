//! Waiting for a flock, with a time limit. The kernel releases a flock when its holder dies.

use std::fs::{File, TryLockError};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::writer::Writer;
use crate::store::error::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(2);

/// The outcome of trying to take a flock without blocking.
type Attempt = std::result::Result<(), TryLockError>;

/// A flock that is held until this is dropped.
#[must_use]
pub struct Flock {
    _file: File,
}

impl Flock {
    pub fn exclusive(writer: &Writer, name: &str) -> Result<Self> {
        Self::wait(writer, name, File::try_lock)
    }

    pub fn shared(writer: &Writer, name: &str) -> Result<Self> {
        Self::wait(writer, name, File::try_lock_shared)
    }

    fn wait(writer: &Writer, name: &str, attempt: fn(&File) -> Attempt) -> Result<Self> {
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

pub fn was_acquired(name: &str, attempt: Attempt) -> Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(Error::io(&format!("lock {name}"), &error)),
    }
}
