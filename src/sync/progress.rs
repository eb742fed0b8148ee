//! Showing how far a transfer has come.

use std::fmt::Display;
use std::io::{self, Read, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use crate::text::printable;

const TEMPLATE: &str = "{msg} {percent:>3}% {wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left";

pub fn warn(message: impl Display) {
    let _ = writeln!(io::stderr(), "git-lfs-sync: {}", printable(&format!("{message:#}")));
}

pub fn tell(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

/// Counts the bytes of objects, before compression and deltas.
pub struct Progress {
    bar: ProgressBar,
    /// Is told each new position.
    listener: Option<Box<dyn Fn(u64) + Sync>>,
}

impl Progress {
    /// A bar, which is drawn only if stderr is a terminal.
    pub fn bar(title: &'static str, total: u64) -> Self {
        let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
        let bar = ProgressBar::new(total).with_style(style).with_message(title);
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(200));
        }
        Self { bar, listener: None }
    }

    pub fn hidden() -> Self {
        Self { bar: ProgressBar::hidden(), listener: None }
    }

    pub fn reporting_to(listener: impl Fn(u64) + Sync + 'static) -> Self {
        Self { bar: ProgressBar::hidden(), listener: Some(Box::new(listener)) }
    }

    pub fn position(&self) -> u64 {
        self.bar.position()
    }

    /// Records that one object has come as far as `position`. `counted` is how far it had come at most, so bytes that
    /// are sent again are not counted twice.
    pub fn advance(&self, counted: &AtomicU64, position: u64) {
        let before = counted.fetch_max(position, Ordering::Relaxed);
        if position > before {
            self.bar.inc(position - before);
            self.listener.iter().for_each(|listener| listener(self.position()));
        }
    }

    /// Takes bytes that need no transfer out of the total, so that they do not distort the rate.
    pub fn skip(&self, bytes: u64) {
        self.bar.dec_length(bytes);
    }

    /// Wraps a reader of an object's bytes, which starts at `offset`.
    pub fn track<'a, R: Read>(&'a self, reader: R, counted: &'a AtomicU64, offset: u64) -> Tracked<'a, R> {
        self.skip(offset.saturating_sub(counted.fetch_max(offset, Ordering::Relaxed)));
        Tracked { reader, progress: self, counted, position: offset }
    }

    pub fn warn(&self, message: impl Display) {
        self.bar.suspend(|| warn(message));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

pub struct Tracked<'a, R> {
    reader: R,
    progress: &'a Progress,
    counted: &'a AtomicU64,
    position: u64,
}

impl<R: Read> Read for Tracked<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        self.position += count as u64;
        self.progress.advance(self.counted, self.position);
        Ok(count)
    }
}
