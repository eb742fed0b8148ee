//! The connections to servers. Each lasts as long as the bridge, and those to one host share a login where ssh can do that.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::{env, fs};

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

/// What git-lfs wants to connect to.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Target {
    pub ssh: Ssh,
    pub path: String,
    pub direction: Direction,
    /// Whether git-lfs would share a login, as it does unless `lfs.ssh.automultiplex` is false.
    pub may_share: bool,
}

pub struct Sessions {
    all: Mutex<Vec<(Target, Arc<Mutex<Remote>>)>>,
    /// Is held during a login, so that two cannot ask for a passphrase at once.
    login: Mutex<()>,
    /// For ssh's control sockets. It is made when the first is needed.
    directory: PathBuf,
    downloads: Arc<Progress>,
    uploads: Arc<Progress>,
}

impl Sessions {
    pub fn new(is_quiet: bool) -> Self {
        let [downloads, uploads] =
            [Direction::Download, Direction::Upload].map(|direction| Progress::new(direction, is_quiet));
        let directory = env::temp_dir().join(format!("lfs-sync-{}", random_hex::<6>()));
        Self { all: Mutex::default(), login: Mutex::default(), directory, downloads, uploads }
    }

    pub fn find(&self, wanted: &Target) -> Option<Arc<Mutex<Remote>>> {
        let is_it = |target: &Target| {
            target.ssh.is_same_login(&wanted.ssh)
                && (&target.path, target.direction) == (&wanted.path, wanted.direction)
        };
        locked(&self.all).iter().find(|(target, _)| is_it(target)).map(|(_, remote)| remote.clone())
    }

    /// This does not connect yet.
    pub fn find_or_add(&self, mut target: Target) -> Arc<Mutex<Remote>> {
        if let Some(remote) = self.find(&target) {
            return remote;
        }
        let mut all = locked(&self.all);
        let number = all.iter().take_while(|(other, _)| !other.ssh.is_same_login(&target.ssh)).count();
        let mut private = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut private, 0o700);
        if target.may_share
            && (all.iter().any(|(other, _)| !other.ssh.sharing.is_empty()) || private.create(&self.directory).is_ok())
        {
            target.ssh.share_through(self.directory.join(number.to_string()), "no");
        }
        let progress = if target.direction == Direction::Upload { &self.uploads } else { &self.downloads };
        let remote = Remote::new(target.ssh.clone(), target.path.clone(), target.direction, progress.clone());
        all.push_mut((target, Arc::new(Mutex::new(remote)))).1.clone()
    }

    pub fn connect(&self, remote: &Mutex<Remote>) -> Result<(), OpenError> {
        let (mut remote, _login) = (locked(remote), locked(&self.login));
        remote.connect().map(drop)
    }

    /// The options with which another ssh uses our login, if we have one. It must not become the master, which would wait
    /// for our sessions to end.
    pub fn sharing(&self, ssh: &Ssh) -> Vec<String> {
        let _login = locked(&self.login);
        let all = locked(&self.all);
        let Some(number) = all.iter().position(|(target, _)| target.ssh.is_same_login(ssh)) else { return Vec::new() };
        let socket = self.directory.join(number.to_string());
        if socket.exists() {
            vec!["-oControlMaster=no".into(), format!("-oControlPath={}", socket.display())]
        } else {
            Vec::new()
        }
    }

    /// Ends all transfers and connections. The first to a host is the master of the others, so it ends last.
    pub fn close(&self, is_quiet: bool) {
        stop::request();
        let all = std::mem::take(&mut *locked(&self.all));
        all.iter().rev().for_each(|(_, remote)| locked(remote).disconnect());
        let _ = fs::remove_dir_all(&self.directory);
        [&self.downloads, &self.uploads]
            .iter()
            .filter_map(|progress| progress.summary())
            .filter(|_| !is_quiet)
            .for_each(tell);
    }
}
