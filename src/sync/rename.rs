//! Renaming a file that a virus scanner or a search indexer may have open.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use super::stop;

/// Windows' codes for denied access, a sharing violation and a lock violation.
const IN_USE: [i32; 3] = [5, 32, 33];

const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(20);

/// Like `fs::rename`, but waits where another program can be in the way, which is only on Windows.
pub fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    let deadline = Instant::now() + PATIENCE;
    let is_in_use =
        |error: &io::Error| cfg!(windows) && error.raw_os_error().is_some_and(|code| IN_USE.contains(&code));
    loop {
        match fs::rename(&from, &to) {
            Err(error) if is_in_use(&error) && Instant::now() < deadline && !stop::is_interrupted() => {
                thread::sleep(PAUSE);
            }
            outcome => return outcome,
        }
    }
}
