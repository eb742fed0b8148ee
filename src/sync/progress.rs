//! Showing how far the transfers of one direction have come, and what they have saved.

use std::fmt::Display;
use std::io::{self, IsTerminal, Read, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, HumanDuration, ProgressBar, ProgressDrawTarget};
use parking_lot::Mutex;

use super::transfer::{Outcome, Transfer};
use crate::object::Direction;
use crate::text::{count, printable};

const REDRAW: Duration = Duration::from_millis(200);
const WIDTH: usize = 79;

static IS_TERMINAL: LazyLock<bool> = LazyLock::new(|| io::stderr().is_terminal());
/// When the bar was drawn, if it is on the screen.
static DRAWN_AT: Mutex<Option<Instant>> = Mutex::new(None);

pub fn warn(message: impl Display) {
    tell(format!("git-lfs-sync: {message:#}"));
}

pub fn tell(message: impl Display) {
    clear_bar();
    let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

fn clear_bar() {
    if DRAWN_AT.lock().take().is_some() {
        let _ = write!(io::stderr(), "{:WIDTH$}\r", "");
    }
}

/// The meter of one direction. It counts the bytes of objects, before compression and deltas.
pub struct Progress {
    verb: &'static str,
    /// Only estimates the rate. git's and git-lfs's meters may share the line, so we draw the bar as they do theirs.
    meter: ProgressBar,
    pub is_quiet: bool,
    /// All that has been sent and received.
    pub wire_bytes: Arc<AtomicU64>,
    totals: Mutex<Totals>,
    /// How many of those bytes came from the cache, if there is one.
    from_cache: OnceLock<AtomicU64>,
}

/// What has been transferred.
#[derive(Default)]
struct Totals {
    objects: usize,
    bytes: u64,
    /// Transfers may overlap, so this is the time in which any was running.
    time: Duration,
    running: usize,
    last_change: Option<Instant>,
}

impl Totals {
    fn change_running(&mut self, by: isize) {
        let since = self.last_change.replace(Instant::now()).filter(|_| self.running > 0);
        self.time += since.map_or(Duration::ZERO, |since| since.elapsed());
        self.running = self.running.saturating_add_signed(by);
    }
}

impl Progress {
    /// The bar is drawn only if stderr is a terminal.
    pub fn new(direction: Direction, is_quiet: bool) -> Arc<Self> {
        let verb = if direction == Direction::Upload { "Upload" } else { "Download" };
        let meter = ProgressBar::with_draw_target(Some(0), ProgressDrawTarget::hidden());
        Arc::new(Self {
            verb,
            meter,
            is_quiet,
            wire_bytes: Arc::default(),
            totals: Mutex::default(),
            from_cache: OnceLock::new(),
        })
    }

    /// Shows the bar while `work` gives the transfers their outcomes.
    pub fn during<T>(&self, transfers: &[&Transfer], work: impl FnOnce() -> T) -> T {
        transfers.iter().for_each(|transfer| self.meter.inc_length(transfer.object.size));
        self.meter.reset_eta();
        self.totals.lock().change_running(1);
        let result = work();
        self.meter.set_length(self.position());
        clear_bar();
        let mut totals = self.totals.lock();
        totals.change_running(-1);
        for transfer in transfers.iter().filter(|transfer| transfer.outcome() == Some(&Outcome::Transferred)) {
            totals.objects += 1;
            totals.bytes += transfer.object.size;
        }
        result
    }

    /// `None` if nothing was transferred.
    pub fn summary(&self) -> Option<String> {
        let Totals { objects: objects @ 1.., bytes, time, .. } = *self.totals.lock() else { return None };
        let (objects, wire) = (count(objects, "LFS object"), self.wire_bytes.load(Relaxed));
        let percent = u128::from(bytes.saturating_sub(wire)) * 100 / u128::from(bytes.max(1));
        let [bytes, wire, saved] = [bytes, wire, bytes.saturating_sub(wire)].map(HumanBytes);
        let (verb, seconds) = (self.verb, time.as_secs_f64());
        let cached =
            self.from_cache.get().map(|bytes| format!("; {} came from the cache", HumanBytes(bytes.load(Relaxed))));
        Some(format!(
            "{verb}ed {objects} ({bytes}) in {seconds:.1} s, with {wire} on the wire and {saved} ({percent}%) saved{}",
            cached.unwrap_or_default()
        ))
    }

    pub fn count_from_cache(&self, bytes: u64) {
        self.from_cache.get_or_init(AtomicU64::default).fetch_add(bytes, Relaxed);
    }

    pub fn position(&self) -> u64 {
        self.meter.position()
    }

    /// Takes bytes that need no transfer out of the total, so that they do not distort the rate.
    pub fn skip(&self, bytes: u64) {
        self.meter.dec_length(bytes);
    }

    /// Wraps a reader of an object's bytes, which starts at `offset`. `counted` is how far the object had come at most,
    /// so bytes that are sent again are not counted twice.
    pub fn track<'a, R: Read>(&'a self, reader: R, counted: &'a AtomicU64, offset: u64) -> Tracked<'a, R> {
        self.skip(offset.saturating_sub(counted.fetch_max(offset, Relaxed)));
        Tracked { reader, progress: self, counted, position: offset }
    }

    pub fn advance(&self, bytes: u64) {
        self.meter.inc(bytes);
        let mut drawn_at = DRAWN_AT.lock();
        if *IS_TERMINAL && !self.is_quiet && drawn_at.is_none_or(|time| time.elapsed() >= REDRAW) {
            *drawn_at = Some(Instant::now());
            let total = self.meter.length().unwrap_or(0).max(1);
            let percent = (self.position() * 100 / total).min(100);
            let (bar, left) = ("#".repeat(percent as usize / 10), HumanDuration(self.meter.eta()));
            let [total, rate] = [total, self.meter.per_sec() as u64].map(HumanBytes);
            let line =
                format!("{}ing LFS objects {bar:-<10} {percent}% of {total}, {rate}/s, {left:#} left", self.verb);
            let _ = io::stderr().write_all(format!("{line:WIDTH$.WIDTH$}\r").as_bytes());
        }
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
        self.progress.advance(self.position.saturating_sub(self.counted.fetch_max(self.position, Relaxed)));
        Ok(count)
    }
}
