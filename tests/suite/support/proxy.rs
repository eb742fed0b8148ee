//! A relay between a host and Ceph that can make the store misbehave.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use super::{Host, credential, credentials};

#[derive(Clone, Copy, PartialEq)]
pub enum Mischief {
    None,
    /// Drops every connection at its next bytes.
    Down,
    /// Keeps back a request that has this text, until the mischief changes.
    Hold(&'static str),
    /// Carries out the next PUT that has this text, but drops the connection in place of the reply.
    LoseReply(&'static str),
    /// Reports success for a request with this header whose condition failed.
    Ignore(&'static str),
    /// Answers the next requests that have this text by itself, with an S3 error. Ceph never sees them.
    Fail {
        request: &'static str,
        status: u16,
        code: &'static str,
        times: usize,
    },
}

struct Shared {
    mischief: Mischief,
    /// How often the mischief was done.
    hits: usize,
}

pub struct Proxy(Arc<Mutex<Shared>>);

impl Proxy {
    pub fn before(host: &Host) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let ceph = credential("AWS_ENDPOINT").replace("http://", "");
        host.set_credentials(&credentials().replace(&ceph, &listener.local_addr().unwrap().to_string()));
        let shared = Arc::new(Mutex::new(Shared { mischief: Mischief::None, hits: 0 }));
        let proxy = Self(shared.clone());
        thread::spawn(move || listener.incoming().flatten().for_each(|client| connect(client, &ceph, &shared)));
        proxy
    }

    pub fn set(&self, mischief: Mischief) {
        *self.0.lock().unwrap() = Shared { mischief, hits: 0 };
    }

    pub fn hits(&self) -> usize {
        self.0.lock().unwrap().hits
    }
}

fn connect(client: TcpStream, ceph: &str, shared: &Arc<Mutex<Shared>>) {
    let server = TcpStream::connect(ceph).unwrap();
    let head = Arc::new(Mutex::new(String::new()));
    let (last_head, state) = (head.clone(), shared.clone());
    let to_client = client.try_clone().unwrap();
    relay(&client, &server, move |bytes| {
        let (start, mut head) = (String::from_utf8_lossy(&bytes[..bytes.len().min(2000)]), last_head.lock().unwrap());
        if start.contains(" HTTP/1.1\r\n") {
            *head = start.into_owned();
            let mut state = state.lock().unwrap();
            if let Mischief::Fail { request, status, code, times } = state.mischief
                && head.contains(request)
                && state.hits < times
            {
                state.hits += 1;
                drop(state);
                answer_with_error(&to_client, status, code);
                return None;
            }
        }
        let mischief = || state.lock().unwrap().mischief;
        while matches!(mischief(), Mischief::Hold(text) if head.contains(text)) {
            state.lock().unwrap().hits += 1;
            thread::sleep(std::time::Duration::from_millis(50));
        }
        (mischief() != Mischief::Down).then(|| bytes.to_vec())
    });
    let state = shared.clone();
    relay(&server, &client, move |bytes| {
        let (head, mut state) = (head.lock().unwrap(), state.lock().unwrap());
        match state.mischief {
            Mischief::LoseReply(text) if head.starts_with("PUT") && head.contains(text) => {
                *state = Shared { mischief: Mischief::None, hits: 1 };
                None
            }
            Mischief::Ignore(header) if head.contains(header) && bytes.starts_with(b"HTTP/1.1 412") => {
                Some(b"HTTP/1.1 200 OK\r\nETag: \"0\"\r\nContent-Length: 0\r\nConnection: close\r\n\r\n".to_vec())
            }
            _ => Some(bytes.to_vec()),
        }
    });
}

fn answer_with_error(mut client: &TcpStream, status: u16, code: &str) {
    let body = format!("<Error><Code>{code}</Code></Error>");
    let head = format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\nConnection: close\r\n\r\n", body.len());
    let _ = client.write_all((head + &body).as_bytes());
    // Closing with a part of the request unread would reset the connection before the answer is read.
    let _ = std::io::copy(&mut client, &mut std::io::sink());
}

/// Passes on what `change` makes of the bytes, and drops both sides at `None`.
fn relay(from: &TcpStream, to: &TcpStream, change: impl Fn(&[u8]) -> Option<Vec<u8>> + Send + 'static) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer)
            && change(&buffer[..count]).is_some_and(|bytes| to.write_all(&bytes).is_ok())
        {}
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    });
}
