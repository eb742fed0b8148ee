//! A TCP relay in front of an sshd, which counts logins and bytes, and can cut connections.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

#[derive(Default)]
pub struct Traffic {
    pub connections: usize,
    /// In both directions together.
    pub bytes: usize,
}

#[derive(Default)]
struct State {
    traffic: Traffic,
    /// After how many more bytes each of the next cuts comes.
    cuts: VecDeque<usize>,
}

pub struct Relay {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Relay {
    pub fn to(server_port: u16) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", 0)).unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = relay.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(("127.0.0.1", server_port)) else { continue };
                state.lock().unwrap().traffic.connections += 1;
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (from, to, state) = (from.try_clone().unwrap(), to.try_clone().unwrap(), state.clone());
                    thread::spawn(move || {
                        let _ = pump(&from, &to, &state);
                        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
                    });
                }
            }
        });
        relay
    }

    /// Replaces the cuts to come. Each number counts the bytes since the cut before.
    pub fn cut_after(&self, bytes: &[usize]) {
        self.state.lock().unwrap().cuts = bytes.iter().copied().collect();
    }

    /// What passes while `work` runs.
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> Traffic {
        self.state.lock().unwrap().traffic = Traffic::default();
        work();
        std::mem::take(&mut self.state.lock().unwrap().traffic)
    }
}

fn pump(mut from: &TcpStream, mut to: &TcpStream, state: &Mutex<State>) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 64 << 10];
    while let count @ 1.. = from.read(&mut buffer)? {
        let mut state = state.lock().unwrap();
        let last_bytes = state.cuts.pop_front_if(|left| *left < count);
        state.traffic.bytes += last_bytes.unwrap_or(count);
        if let (None, Some(left)) = (last_bytes, state.cuts.front_mut()) {
            *left -= count;
        }
        drop(state);
        to.write_all(&buffer[..last_bytes.unwrap_or(count)])?;
        if last_bytes.is_some() {
            break;
        }
    }
    Ok(())
}
