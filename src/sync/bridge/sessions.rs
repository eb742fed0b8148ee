//! The connections to servers. Those to one host share a login where ssh can do that.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::caller::Caller;
use crate::object::Direction;
use crate::sync::open_error::OpenError;
use crate::sync::progress::{Progress, tell};
use crate::sync::remote::Remote;
use crate::sync::sockets::Sockets;
use crate::sync::ssh::Ssh;
use crate::sync::stop;

/// sshd allows a login ten sessions, unless it is told otherwise.
const MAX_IDLE: usize = 4;

/// For so many seconds after its last session, git's login waits for ours. That is also how long it outlives a `kill -9`.
const PERSIST: &str = "3";

/// How long a bridge lasts.
#[derive(Clone, Copy, PartialEq)]
pub enum Span {
    OneCommand,
    /// Rights, quotas and repositories may change between two commands, and the link may die unnoticed. So each git-lfs
    /// gets a new session, and git logs in by itself.
    ManyCommands,
}

/// All connections of one bridge.
pub struct Sessions {
    span: Span,
    /// Each with its first caller.
    all: Mutex<Vec<(Caller, Arc<Mutex<Remote>>)>>,
    /// Is held during a login, so that two cannot ask for a passphrase at once.
    login: Mutex<()>,
    sockets: Sockets,
    /// The login that git has made for us to share.
    kept: OnceLock<Ssh>,
    /// For downloads and for uploads.
    progress: [Arc<Progress>; 2],
}

impl Sessions {
    pub fn new(span: Span, is_quiet: bool) -> Self {
        let progress = [Direction::Download, Direction::Upload].map(|direction| Progress::new(direction, is_quiet));
        let (all, login, kept) = Default::default();
        Self { span, all, login, sockets: Sockets::new(), kept, progress }
    }

    pub fn find(&self, Caller { ssh, path, direction, .. }: &Caller) -> Option<Arc<Mutex<Remote>>> {
        let is_it =
            |old: &Caller| old.ssh.login_id() == ssh.login_id() && old.path == *path && old.direction == *direction;
        self.all.lock().iter().rfind(|(old, _)| is_it(old)).map(|(_, remote)| remote.clone())
    }

    /// For a git-lfs that would log in now.
    pub fn find_or_renew(&self, caller: &Caller) -> Arc<Mutex<Remote>> {
        self.find(caller).filter(|_| self.span == Span::OneCommand).unwrap_or_else(|| self.add(caller))
    }

    /// Ends the older sessions that are not in use. Each connects again if it is needed.
    fn hang_up_idle(&self) {
        let (all, mut logins) = (self.all.lock(), HashSet::new());
        for (caller, remote) in &all[..all.len().saturating_sub(MAX_IDLE)] {
            let idle = remote.try_lock();
            // The first that is connected is the master of the others.
            if idle.as_ref().is_none_or(|remote| remote.is_connected()) && !logins.insert(caller.ssh.login_id()) {
                idle.into_iter().for_each(|mut remote| remote.hang_up());
            }
        }
    }

    /// This does not connect yet.
    pub fn add(&self, caller: &Caller) -> Arc<Mutex<Remote>> {
        let mut ssh = caller.ssh.clone();
        if caller.may_share {
            self.sockets.share(&mut ssh, "no");
        }
        let progress = self.progress[usize::from(caller.direction == Direction::Upload)].clone();
        let remote = Arc::new(Mutex::new(Remote::new(ssh, caller.path.clone(), caller.direction, progress)));
        self.all.lock().push((caller.clone(), remote.clone()));
        remote
    }

    pub fn connect(&self, remote: &Mutex<Remote>) -> Result<(), OpenError> {
        self.hang_up_idle();
        for (_, other) in self.all.lock().iter().filter(|(_, other)| !std::ptr::eq(&**other, remote)) {
            other.try_lock().iter().for_each(|idle| idle.close_pool());
        }
        let (mut remote, _login) = (remote.lock(), self.login.lock());
        remote.connect().map(drop)
    }

    /// The control socket of this login, if we have it. ssh makes it two round trips before our own session is up.
    pub fn socket(&self, ssh: &Ssh) -> Option<PathBuf> {
        if self.span == Span::ManyCommands {
            return None;
        }
        while self.sockets.find(ssh).is_none() && self.login.is_locked() {
            thread::sleep(Duration::from_millis(2));
        }
        self.sockets.find(ssh)
    }

    /// The options with which git's login stays open in the background, and saves us ours. Only the first gets any, because
    /// those for submodules may come at once, and would compete for the socket.
    pub fn keep_login(&self, mut ssh: Ssh) -> Vec<String> {
        if self.span == Span::ManyCommands {
            return Vec::new();
        }
        self.sockets.share(&mut ssh, PERSIST);
        let options = ssh.sharing.clone();
        self.kept.set(ssh).map_or(Vec::new(), |()| options)
    }

    /// Ends all transfers and connections. The first to a host is the master of the others, so it ends last.
    pub fn close(&self) {
        stop::request();
        self.all.lock().iter().rev().for_each(|(_, remote)| remote.lock().disconnect());
        self.kept.get().inspect(|ssh| ssh.tell_master("exit"));
        self.sockets.remove();
        let shown = self.progress.iter().filter(|progress| !progress.is_quiet);
        shown.filter_map(|progress| progress.summary()).for_each(tell);
    }
}
