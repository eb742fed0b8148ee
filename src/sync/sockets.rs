//! A private directory for the control sockets through which ssh shares its logins.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::{env, fs};

use super::ssh::{Ssh, as_control_path};
use crate::text::random_hex;

const LONGEST_LOGIN_ID: &str = "0123456789abcdef";

/// The directory is made when the first socket is needed.
pub struct Sockets {
    directory: PathBuf,
    exists: OnceLock<bool>,
}

impl Sockets {
    pub fn new() -> Self {
        let name = format!("lfs-sync-{}", random_hex::<6>());
        // On macOS, the path of the temporary directory is too long.
        let has_room = |directory: &PathBuf| as_control_path(&directory.join(LONGEST_LOGIN_ID)).is_some();
        let directory = Some(env::temp_dir().join(&name)).filter(has_room).unwrap_or(Path::new("/tmp").join(name));
        Self { directory, exists: OnceLock::new() }
    }

    /// Makes this login the master of the later ones, or lets it use theirs. `persist` is OpenSSH's `ControlPersist`.
    pub fn share(&self, ssh: &mut Ssh, persist: &str) {
        let private = &mut fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(private, 0o700);
        if cfg!(unix) && *self.exists.get_or_init(|| private.create(&self.directory).is_ok()) {
            ssh.share_through(self.directory.join(ssh.login_id()), persist);
        }
    }

    /// The socket of this login, if it is open.
    pub fn find(&self, ssh: &Ssh) -> Option<PathBuf> {
        Some(self.directory.join(ssh.login_id())).filter(|socket| self.exists.get() == Some(&true) && socket.exists())
    }

    pub fn remove(&self) {
        let _ = fs::remove_dir_all(&self.directory);
    }
}

impl Drop for Sockets {
    fn drop(&mut self) {
        self.remove();
    }
}
