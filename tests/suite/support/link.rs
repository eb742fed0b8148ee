//! A network on loopback: a TCP relay with a delay, and a rate for each direction.
//!
//! It holds all bytes that are under way, however many a round trip has. It counts them as they enter, and a cut loses
//! them, as it would on a real link.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub struct Speed {
    pub round_trip: Duration,
    pub mbit: u32,
}

impl Speed {
    pub const SLOW: Self = Self { round_trip: Duration::from_millis(40), mbit: 100 };

    fn time_for(self, bytes: usize) -> Duration {
        Duration::from_micros(8) * bytes as u32 / self.mbit
    }
}

/// How far a sender may run ahead of the link. This stands for a router's queue.
const QUEUE: Duration = Duration::from_millis(20);

/// All connections share this, and therefore the rate.
struct State {
    /// For each direction, when the link will have sent all that it has accepted.
    idle_at: [Instant; 2],
    bytes: usize,
    /// The value of `bytes` at which a connection is cut.
    cut_at: Option<usize>,
}

pub struct Link {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Link {
    pub fn to(server_port: u16, speed: Speed) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", 0)).unwrap();
        let state = Arc::new(Mutex::new(State { idle_at: [Instant::now(); 2], bytes: 0, cut_at: None }));
        let link = Self { port: listener.local_addr().unwrap().port(), state: state.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let state = state.clone();
                thread::spawn(move || connect(&client, server_port, speed, &state));
            }
        });
        link
    }

    /// The bytes of both directions together while `work` runs.
    pub fn bytes_during(&self, work: impl FnOnce()) -> usize {
        let before = self.state.lock().unwrap().bytes;
        work();
        self.state.lock().unwrap().bytes - before
    }

    /// Like `bytes_during`, but cuts the connection once, after so many bytes.
    pub fn bytes_with_cut(&self, after: usize, work: impl FnOnce()) -> usize {
        let mut state = self.state.lock().unwrap();
        state.cut_at = Some(state.bytes + after);
        drop(state);
        let bytes = self.bytes_during(work);
        assert!(self.state.lock().unwrap().cut_at.is_none(), "the connection was never cut");
        bytes
    }
}

fn connect(client: &TcpStream, server_port: u16, speed: Speed, state: &Mutex<State>) {
    // TCP's own handshake takes a round trip.
    thread::sleep(speed.round_trip);
    let Ok(server) = &TcpStream::connect(("127.0.0.1", server_port)) else { return };
    thread::scope(|scope| {
        for (direction, (from, to)) in [(client, server), (server, client)].into_iter().enumerate() {
            let (sender, under_way) = mpsc::channel();
            scope.spawn(move || {
                if accept(from, direction, speed, state, &sender) == End::Cut {
                    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
                }
            });
            scope.spawn(move || deliver(under_way, to));
        }
    });
}

/// Bytes, and when they arrive.
type Segment = (Vec<u8>, Instant);

#[derive(PartialEq)]
enum End {
    Closed,
    Cut,
}

fn accept(
    mut from: &TcpStream,
    direction: usize,
    speed: Speed,
    state: &Mutex<State>,
    under_way: &mpsc::Sender<Segment>,
) -> End {
    // About a millisecond of the link.
    let mut buffer = vec![0; 160 * speed.mbit as usize];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let mut state = state.lock().unwrap();
        state.bytes += count;
        if state.cut_at.is_some_and(|limit| state.bytes >= limit) {
            state.cut_at = None;
            return End::Cut;
        }
        let sent_at = state.idle_at[direction].max(Instant::now()) + speed.time_for(count);
        state.idle_at[direction] = sent_at;
        drop(state);
        if under_way.send((buffer[..count].to_vec(), sent_at + speed.round_trip / 2)).is_err() {
            break;
        }
        sleep_until(sent_at - QUEUE);
    }
    End::Closed
}

fn deliver(under_way: mpsc::Receiver<Segment>, mut to: &TcpStream) {
    let _ = to.set_nodelay(true);
    for (bytes, arrival) in under_way {
        sleep_until(arrival);
        if to.write_all(&bytes).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Write);
}

fn sleep_until(time: Instant) {
    thread::sleep(time.saturating_duration_since(Instant::now()));
}
