//! The server's log, which goes to standard error.

use std::fmt::Display;
use std::io::{self, Write};

use crate::sys;
use crate::text::printable;

pub fn log(line: impl Display) {
    let line = format!("{} {}\n", sys::now(), printable(&format!("{line:#}")));
    let _ = io::stderr().write_all(line.as_bytes());
}
