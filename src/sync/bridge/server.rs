//! The bridge's door: it listens on loopback, and lets in only who has the token.

use std::io::BufReader;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::http::{self, Address, Head, STRANGER_TIMEOUT};
use crate::protocol::Status;
use crate::text::random_hex;
use crate::trace;

/// Any account on this computer can connect. With `http::MAX_HEAD`, this bounds the memory that it can make us use.
const MAX_STRANGERS: usize = 64;

/// A status and a body.
pub type Reply = (Status, Value);

/// Until this process ends, `answer` gets the method, the path with its query, and the body of each request.
pub fn start(answer: impl Fn(&Address, &str, &str, &[u8]) -> Result<Reply> + Send + Sync + 'static) -> Result<Address> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = Address { port: listener.local_addr()?.port(), token: random_hex::<24>(), proof: random_hex::<16>() };
    let (shared, strangers) = (Arc::new((address.clone(), answer)), Arc::new(()));
    thread::Builder::new().spawn(move || {
        for stream in listener.incoming() {
            while Arc::strong_count(&strangers) > MAX_STRANGERS {
                thread::sleep(Duration::from_millis(10));
            }
            let (shared, stranger) = (shared.clone(), Some(strangers.clone()));
            let _ = thread::Builder::new().spawn(move || {
                let Ok(stream) = stream else { return };
                if let Err(error) = converse(&stream, &shared.0, stranger, &shared.1) {
                    let _ = http::write(&stream, "HTTP/1.1 403 Refused\r\nConnection: close", &message(&error));
                }
            });
        }
    })?;
    Ok(address)
}

fn converse(
    stream: &TcpStream,
    address: &Address,
    mut stranger: Option<Arc<()>>,
    answer: &impl Fn(&Address, &str, &str, &[u8]) -> Result<Reply>,
) -> Result<()> {
    stream.set_read_timeout(Some(STRANGER_TIMEOUT))?;
    // Comparing hashes does not reveal by its time how much of a guess is right.
    let (mut requests, expected) = (BufReader::new(stream), Sha256::digest(address.authorization()));
    loop {
        let head = Head::read(&mut requests)?;
        ensure!(head.values("authorization").any(|value| Sha256::digest(value) == expected), "wrong or no token");
        if stranger.take().is_some() {
            stream.set_read_timeout(None)?;
        }
        let body = head.read_body(&mut requests)?;
        trace::line(|| format!("bridge: {} {}", head.word(0), head.word(1)));
        // After a 401, a 422 or a 5xx, git-lfs would do more than show the message.
        let (status, body) = answer(address, head.word(0), head.word(1), &body)
            .unwrap_or_else(|error| (Status::BAD_REQUEST, message(&error)));
        http::write(stream, &format!("HTTP/1.1 {} Done", status.0), &body)?;
    }
}

fn message(error: &anyhow::Error) -> Value {
    json!({"message": format!("{error:#}")})
}
