//! More sessions to one server, for a link that one session cannot fill.
//!
//! OpenSSH lets a session have 2 MiB under way, its *window*, so it moves at most that much in each round trip. Every
//! transfer begins in one session. Only if that is seen to run at this very limit are more opened, and they then stay for
//! the transfers that follow.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, iter, thread};

use parking_lot::{Mutex, MutexGuard};

use super::connection::Connection;
use super::process::{SshProcess, Watch};
use super::progress::warn;
use super::ssh::Ssh;
use crate::text::{decimal, quoted};

pub const SSH_WINDOW: u64 = 2 << 20;

/// A range must fit into a window, or the sessions would wait for each other.
pub const RANGE: usize = 1 << 20;

/// sshd allows a login ten sessions, unless it is told otherwise. That leaves one for git.
const MAX_SESSIONS: usize = 9;

/// With a shorter round trip, one window fills 1 Gbit/s, and ssh's one thread could not do much more.
const MIN_ROUND_TRIP: Duration = Duration::from_millis(15);

/// With fewer bytes left, the transfers would end before more sessions, or more logins, have paid off.
pub const MIN_BYTES_FOR_SESSIONS: u64 = 8 * SSH_WINDOW;
const MIN_BYTES_FOR_LOGINS: u64 = 32 * SSH_WINDOW;

/// A busy computer can make a short round trip look long, and a few windows take as long by chance. Only a link is steady.
const MIN_TIME_AT_LIMIT: Duration = Duration::from_millis(180);

const CHECK_INTERVAL: Duration = Duration::from_millis(4);

/// The sessions beside the first.
#[derive(Default)]
pub struct Pool {
    sessions: Mutex<Vec<Connection>>,
    /// Is set once the server has given us none.
    is_refused: AtomicBool,
    /// Is set once a range of an upload has not reached its put, as behind a load balancer.
    pub refuses_ranges: AtomicBool,
}

impl Pool {
    pub fn sessions(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.sessions.lock()
    }

    pub fn size(&self) -> usize {
        self.sessions().len()
    }

    /// Whether it has sessions, or may yet get some.
    pub fn may_help(&self, first: &Watch) -> bool {
        self.size() > 0
            || !self.is_refused.load(Relaxed) && first.round_trip().is_none_or(|time| time >= MIN_ROUND_TRIP)
    }

    /// Watches the first session until `done` is disconnected, and opens more as soon as its window is the limit. `left`
    /// says how many bytes they could take over.
    pub fn open_when_needed(
        &self,
        (ssh, first): (&Ssh, &Watch),
        left: impl Fn() -> u64,
        done: mpsc::Receiver<()>,
        open: impl Fn(&Ssh) -> Option<Connection> + Sync,
    ) -> Vec<Connection> {
        let Some(unattended) = ssh.unattended() else { return Vec::new() };
        let minimum = if ssh.has_master() { MIN_BYTES_FOR_SESSIONS } else { MIN_BYTES_FOR_LOGINS };
        let mut gauge = Gauge::new(first.bytes());
        loop {
            if done.recv_timeout(CHECK_INTERVAL) != Err(mpsc::RecvTimeoutError::Timeout) || !self.may_help(first) {
                return Vec::new();
            }
            if gauge.window_is_the_limit(first.bytes(), Instant::now(), first.round_trip()) && left() >= minimum {
                break;
            }
        }

        // Two repositories on one login must not both count on the same free sessions.
        static OPENING: Mutex<()> = Mutex::new(());
        let _turn = OPENING.lock();
        let wanted = (allowed_by_user(ssh) - 1).min(MAX_SESSIONS.saturating_sub(SshProcess::count()));
        let open_at_once = |count| {
            thread::scope(|scope| {
                let threads = Vec::from_iter((0..count).map(|_| scope.spawn(|| open(&unattended))));
                Vec::from_iter(threads.into_iter().filter_map(|thread| thread.join().ok()?))
            })
        };
        // Many failed logins could get this address banned, so one goes ahead.
        let ahead = if ssh.has_master() { wanted } else { wanted.min(1) };
        let mut opened = open_at_once(ahead);
        if opened.is_empty() {
            self.is_refused.store(wanted > 0, Relaxed);
        } else {
            opened.extend(open_at_once(wanted - ahead));
        }
        opened
    }

    /// Works on each share in a session of its own.
    pub fn in_parallel<T: Sync>(
        &self,
        first: &mut Connection,
        shares: &[T],
        work: impl Fn(&mut Connection, &T) -> io::Result<()> + Sync,
    ) -> io::Result<()> {
        if let [only] = shares {
            return work(first, only);
        }
        let mut others = self.sessions();
        thread::scope(|scope| {
            let pairs = iter::once(first).chain(&mut *others).zip(shares);
            let threads = Vec::from_iter(pairs.map(|(session, share)| scope.spawn(|| work(session, share))));
            threads.into_iter().try_for_each(|thread| thread.join().expect("no transfer panics"))
        })
    }
}

fn allowed_by_user(ssh: &Ssh) -> usize {
    let Some(text) = &ssh.max_sessions else { return MAX_SESSIONS };
    decimal(text).and_then(|number| usize::try_from(number).ok()).filter(|&number| number > 0).unwrap_or_else(|| {
        warn(format!("lfs-sync.sessions is {}, which is not a number above 0; using 1", quoted(text)));
        1
    })
}

/// Measures how long a session takes for each window of bytes.
struct Gauge {
    /// The next measurement begins or ends at this count.
    due: u64,
    last: Option<(u64, Instant)>,
    /// For how long each window has taken about a round trip.
    time_at_limit: Duration,
}

impl Gauge {
    /// ssh takes the first window of an upload at once, however slow the link is. So that one does not count.
    fn new(bytes: u64) -> Self {
        Self { due: bytes + SSH_WINDOW * 5 / 4, last: None, time_at_limit: Duration::ZERO }
    }

    /// A session that is slower waits for the link, a disk or a processor. One that is faster has a larger window.
    fn window_is_the_limit(&mut self, bytes: u64, now: Instant, round_trip: Option<Duration>) -> bool {
        if let (Some((time, windows)), Some(round_trip)) = (self.sample(bytes, now), round_trip) {
            let is_at_limit = (round_trip * 3 / 4..=round_trip * 5 / 4).contains(&time.div_f64(windows));
            self.time_at_limit = if is_at_limit { self.time_at_limit + time } else { Duration::ZERO };
        }
        self.time_at_limit >= MIN_TIME_AT_LIMIT
    }

    /// A time, and the windows that have passed in it. The bytes come in bursts of one window, so it spans whole ones.
    fn sample(&mut self, bytes: u64, now: Instant) -> Option<(Duration, f64)> {
        if bytes < self.due {
            return None;
        }
        self.due = bytes + 2 * SSH_WINDOW;
        let (earlier_bytes, earlier) = self.last.replace((bytes, now))?;
        Some((now - earlier, (bytes - earlier_bytes) as f64 / SSH_WINDOW as f64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Simulates an upload of 10 s, of which ssh takes the first window at once.
    fn asks_for_more(round_trip_ms: u64, mbit: u64, window: u64) -> bool {
        let (start, mut gauge, per_ms) = (Instant::now(), Gauge::new(0), mbit * 125);
        (0..10_000).step_by(4).any(|ms: u64| {
            let (trips, into_trip) = (ms / round_trip_ms, ms % round_trip_ms);
            let in_bursts = trips * window + window.min(into_trip * per_ms);
            let (now, round_trip) = (start + Duration::from_millis(ms), Duration::from_millis(round_trip_ms));
            gauge.window_is_the_limit(SSH_WINDOW + in_bursts.min(ms * per_ms), now, Some(round_trip))
        })
    }

    #[test]
    fn only_a_link_that_holds_more_than_the_window_asks_for_more_sessions() {
        for (round_trip_ms, mbit) in [(100, 1000), (100, 200), (300, 100), (20, 1000), (40, 10_000)] {
            assert!(asks_for_more(round_trip_ms, mbit, SSH_WINDOW), "{round_trip_ms} ms, {mbit} Mbit/s");
        }
        for (round_trip_ms, mbit) in [(40, 100), (100, 100), (200, 60), (20, 500), (600, 10)] {
            assert!(!asks_for_more(round_trip_ms, mbit, SSH_WINDOW), "{round_trip_ms} ms, {mbit} Mbit/s");
        }
        assert!(!asks_for_more(100, 1000, 16 * SSH_WINDOW));
    }

    #[test]
    fn an_unsteady_session_does_not_ask_because_some_windows_take_a_round_trip() {
        let (mut now, mut gauge) = (Instant::now(), Gauge::new(0));
        for (step, ms) in (1..100).zip([54, 60, 20, 50, 54, 120].into_iter().cycle()) {
            now += Duration::from_millis(ms);
            assert!(!gauge.window_is_the_limit(step * 2 * SSH_WINDOW, now, Some(Duration::from_millis(27))));
        }
    }
}
