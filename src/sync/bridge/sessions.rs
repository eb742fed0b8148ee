//! The connections to servers. Each lasts as long as the bridge, and those to one host share a login where ssh can do that.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;
use std::{env, fs, thread};

use super::caller::Caller;
use crate::object::Direction;
use crate::sync::connection::OpenError;
use crate::sync::progress::{Progress, tell};
use crate::sync::remote::Remote;
use crate::sync::ssh::Ssh;
use crate::sync::stop;
use crate::text::random_hex;

pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no thread of the bridge panics")
}

pub struct Sessions {
    /// Each with its first caller.
    all: Mutex<Vec<(Caller, Arc<Mutex<Remote>>)>>,
    /// Is held during a login, so that two cannot ask for a passphrase at once.
    login: Mutex<()>,
    /// For ssh's control sockets. It is made when the first is needed.
    directory: PathBuf,
    has_directory: OnceLock<bool>,
    /// For downloads and for uploads.
    progress: [Arc<Progress>; 2],
}

impl Sessions {
    pub fn new(is_quiet: bool) -> Self {
        let progress = [Direction::Download, Direction::Upload].map(|direction| Progress::new(direction, is_quiet));
        let directory = env::temp_dir().join(format!("lfs-sync-{}", random_hex::<6>()));
        Self { all: Mutex::default(), login: Mutex::default(), directory, has_directory: OnceLock::new(), progress }
    }

    pub fn find(&self, Caller { ssh, path, direction, .. }: &Caller) -> Option<Arc<Mutex<Remote>>> {
        let is_it =
            |old: &Caller| old.ssh.login_id() == ssh.login_id() && old.path == *path && old.direction == *direction;
        locked(&self.all).iter().find(|(old, _)| is_it(old)).map(|(_, remote)| remote.clone())
    }

    /// This does not connect yet.
    pub fn add(&self, caller: &Caller) -> Arc<Mutex<Remote>> {
        let (mut ssh, mut private) = (caller.ssh.clone(), fs::DirBuilder::new());
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut private, 0o700);
        if caller.may_share && *self.has_directory.get_or_init(|| private.create(&self.directory).is_ok()) {
            ssh.share_through(self.directory.join(ssh.login_id()), "no");
        }
        let progress = self.progress[usize::from(caller.direction == Direction::Upload)].clone();
        let remote = Arc::new(Mutex::new(Remote::new(ssh, caller.path.clone(), caller.direction, progress)));
        locked(&self.all).push((caller.clone(), remote.clone()));
        remote
    }

    pub fn connect(&self, remote: &Mutex<Remote>) -> Result<(), OpenError> {
        let (mut remote, _login) = (locked(remote), locked(&self.login));
        remote.connect().map(drop)
    }

    /// The control socket of this login, if we have it. ssh makes it two round trips before our own session is up.
    pub fn socket(&self, ssh: &Ssh) -> Option<PathBuf> {
        let socket = self.directory.join(ssh.login_id());
        while !socket.exists() && self.login.try_lock().is_err() {
            thread::sleep(Duration::from_millis(2));
        }
        Some(socket).filter(|socket| self.has_directory.get() == Some(&true) && socket.exists())
    }

    /// Ends all transfers and connections. The first to a host is the master of the others, so it ends last.
    pub fn close(&self) {
        stop::request();
        locked(&self.all).iter().rev().for_each(|(_, remote)| locked(remote).disconnect());
        let _ = fs::remove_dir_all(&self.directory);
        self.progress
            .iter()
            .filter(|progress| !progress.is_quiet)
            .filter_map(|progress| progress.summary())
            .for_each(tell);
    }
}
