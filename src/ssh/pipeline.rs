//! Working on several requests at once, while replying in their order.
//!
//! Most of the time of a small upload is spent waiting for syncs, or for S3. If a client sends requests without waiting
//! for replies, each small transfer gets a thread. The thread does its work, waits for its turn, and sends its reply.
//! A reply is therefore sent only after its own work is durable, and is never held back by a later request.
//!
//! git-lfs waits for each reply, so it never causes a thread to be started here.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::{Mutex, mpsc};
use std::thread::{self, Scope, ScopedJoinHandle};

use super::reply::{Output, Reply};

/// Each holds an object below 1 MiB in memory.
const MAX_THREADS: usize = 16;

pub struct Pipeline<'scope, 'env, W: Write> {
    scope: &'scope Scope<'scope, 'env>,
    output: &'env Mutex<Output<'env, W>>,
    /// Oldest first.
    threads: VecDeque<ScopedJoinHandle<'scope, io::Result<()>>>,
    /// Is disconnected once the newest thread has sent its reply.
    turn: Option<mpsc::Receiver<()>>,
}

impl<'scope, 'env, W: Write + AsFd + Send> Pipeline<'scope, 'env, W> {
    pub fn new(scope: &'scope Scope<'scope, 'env>, output: &'env Mutex<Output<'env, W>>) -> Self {
        Self { scope, output, threads: VecDeque::new(), turn: None }
    }

    pub fn is_busy(&self) -> bool {
        self.threads.back().is_some_and(|thread| !thread.is_finished())
    }

    /// Starts work that does not depend on the requests before it.
    pub fn start(&mut self, work: impl FnOnce() -> Reply + Send + 'scope) -> io::Result<()> {
        self.wait_until_at_most(MAX_THREADS - 1)?;
        let (done, next_turn) = mpsc::channel();
        let (output, turn) = (self.output, self.turn.replace(next_turn));
        let thread = thread::Builder::new().spawn_scoped(self.scope, move || {
            let reply = work();
            if let Some(turn) = turn {
                let _ = turn.recv();
            }
            let sent = send(output, reply);
            drop(done);
            sent
        })?;
        self.threads.push_back(thread);
        Ok(())
    }

    /// Waits until all requests so far have been answered.
    pub fn drain(&mut self) -> io::Result<()> {
        self.wait_until_at_most(0)
    }

    /// Sends a reply after all earlier ones.
    pub fn send(&mut self, reply: Reply) -> io::Result<()> {
        self.drain()?;
        send(self.output, reply)
    }

    fn wait_until_at_most(&mut self, count: usize) -> io::Result<()> {
        while self.threads.len() > count
            && let Some(oldest) = self.threads.pop_front()
        {
            oldest.join().expect("a request does not panic")?;
        }
        Ok(())
    }
}

fn send<W: Write + AsFd>(output: &Mutex<Output<'_, W>>, reply: Reply) -> io::Result<()> {
    reply.send(&mut output.lock().expect("sending a reply does not panic"))
}
