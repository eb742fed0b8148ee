//! What ssh writes to its standard error. Like git-lfs, we show that only after a failure, unless ssh waits for the user.

use std::io::Read;
use std::mem;

use parking_lot::Mutex;

use crate::text::printable;

/// Only the end of it is kept, because the server can write there too.
const MAX_BYTES: usize = 8 << 10;

/// A whole line may ask for something too, such as a touch of the key. But mostly it is a banner, so it waits so long.
const SECONDS_UNTIL_LINES_SHOW: u64 = 5;

/// What one ssh has written so far.
#[derive(Default)]
pub struct Messages {
    all: Mutex<Vec<u8>>,
    unshown: Mutex<Vec<u8>>,
}

impl Messages {
    /// Returns when the stream ends.
    pub fn collect(&self, mut stderr: impl Read) {
        let mut buffer = [0; 1024];
        while let Ok(count @ 1..) = stderr.read(&mut buffer) {
            for mut kept in [&self.all, &self.unshown].map(Mutex::lock) {
                kept.extend(&buffer[..count]);
                let excess = kept.len().saturating_sub(MAX_BYTES);
                kept.drain(..excess);
            }
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.all.lock()).into_owned()
    }

    /// What to show when a login has not got further for so many seconds. A line without an end is a prompt.
    pub fn take_due(&self, seconds: u64) -> String {
        let mut unshown = self.unshown.lock();
        let is_due = !unshown.ends_with(b"\n") || seconds >= SECONDS_UNTIL_LINES_SHOW;
        let bytes = if is_due { mem::take(&mut *unshown) } else { Vec::new() };
        Vec::from_iter(String::from_utf8_lossy(&bytes).replace('\r', "").split('\n').map(printable)).join("\n")
    }
}

#[test]
fn a_prompt_is_due_at_once_with_what_came_before_it_and_a_whole_line_later() {
    let messages = Messages::default();
    messages.collect(&b"A banner\r\n"[..]);
    assert_eq!(messages.take_due(1), "");
    messages.collect(&b"Password: "[..]);
    assert_eq!([messages.take_due(1), messages.take_due(2)], ["A banner\nPassword: ", ""]);
    messages.collect(&b"Touch the key\n"[..]);
    assert_eq!(messages.take_due(SECONDS_UNTIL_LINES_SHOW), "Touch the key\n");
}
