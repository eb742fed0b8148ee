//! The HTTP front: the Git LFS API in all its generations, for whoever has a token.
//!
//! Connections are served by an async runtime. Each request is answered on a thread of its own by plain
//! blocking code, like the service below it; only the bytes of a download go back to the runtime.

mod batch;
mod body;
mod call;
mod earlier;
mod limit;
mod locks;
mod objects;
mod operation;
mod reply;
mod routes;
mod server;
mod socket;
mod tus;

use std::fmt::Display;
use std::io::{self, Write};

pub use server::serve;

use crate::text::printable;

fn log(line: impl Display) {
    let line = format!("{} {}\n", crate::sys::now(), printable(&format!("{line:#}")));
    let _ = io::stderr().write_all(line.as_bytes());
}
