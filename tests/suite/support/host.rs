//! A server: a home directory with the bare repository `repos/game.git`.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Daemon, Run, Wire, chmod, command_in, free_port, read, search_path, write};

pub struct Host {
    dir: TempDir,
    pub home: PathBuf,
    pub root: PathBuf,
    pub repo: PathBuf,
    /// The prefix in the test bucket, if `configure` is to ask for S3.
    pub prefix: Option<String>,
}

impl Host {
    /// With no configuration at all.
    pub fn new() -> Self {
        let dir = TempDir::new().unwrap();
        chmod(dir.path(), 0o755);
        let home = dir.path().canonicalize().unwrap().join("home");
        std::fs::create_dir(&home).unwrap();
        let host = Self { dir, root: home.join("repos"), repo: home.join("repos/game.git"), home, prefix: None };
        host.init("repos/game.git", &[]);
        host
    }

    /// With `repos` as its root, and this text in its configuration.
    pub fn with(config: &str) -> Self {
        let host = Self::new();
        host.configure(config);
        host
    }

    pub fn configure(&self, config: &str) {
        let storage = |prefix| format!("[storage]\nurl = s3://lfs/{prefix}\ncredentialsFile = ~/credentials\n[host]\n");
        let storage = self.prefix.as_ref().map(storage).unwrap_or_default();
        write(self.config_file(), format!("[host]\nroot = {}\n{storage}{config}\n", self.root.display()));
    }

    pub fn configure_more(&self, config: &str) {
        write(self.config_file(), format!("{}{config}\n", read(self.config_file())));
    }

    pub fn config_file(&self) -> PathBuf {
        self.home.join(".config/git-lfs-host/config")
    }

    /// A path beside the home directory.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn init(&self, path: &str, flags: &[&str]) -> PathBuf {
        self.command("git").args(["init", "-q", "--bare", "-b", "main", "--template="]).args(flags).arg(path).ok();
        self.home.join(path)
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        command_in(&self.home, program)
    }

    pub fn sh(&self, script: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-ec", script]);
        command
    }

    /// `git-lfs-host` with these words.
    pub fn admin(&self, words: &str) -> Command {
        let mut command = self.command("git-lfs-host");
        command.args(words.split_whitespace());
        command
    }

    /// git in the repository.
    pub fn git(&self, words: &str) -> Command {
        let mut command = self.command("git");
        command.arg("-C").arg(&self.repo).args(words.split_whitespace());
        command
    }

    pub fn transfer(&self, operation: &str) -> Command {
        self.transfer_at(&self.repo, operation)
    }

    pub fn transfer_at(&self, path: impl AsRef<Path>, operation: &str) -> Command {
        let mut command = self.command("git-lfs-transfer");
        command.arg(path.as_ref()).arg(operation);
        command
    }

    pub fn upload(&self) -> Wire {
        Wire::open(&mut self.transfer("upload"))
    }

    pub fn download(&self) -> Wire {
        Wire::open(&mut self.transfer("download"))
    }

    pub fn upload_as(&self, user: &str) -> Wire {
        Wire::open(self.transfer("upload").env("LFS_HOST_USER", user))
    }

    pub fn object_file(&self, bytes: &[u8]) -> PathBuf {
        self.repo.join("lfs").join(object_path(bytes))
    }

    pub fn objects(&self) -> Vec<PathBuf> {
        super::files(self.repo.join("lfs/objects"))
    }

    pub fn uploads(&self) -> Vec<PathBuf> {
        super::files(self.repo.join("lfs/host/uploads"))
    }

    /// The lines of `~/audit.jsonl`.
    pub fn audit(&self) -> Vec<Value> {
        read(self.home.join("audit.jsonl")).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn authorized_keys(&self) -> PathBuf {
        self.home.join(".ssh/authorized_keys")
    }

    /// A stock sshd whose sessions have this home directory, with `more` at the end of its configuration.
    pub fn sshd(&self, more: &str) -> Daemon {
        let port = free_port();
        let config = self.sshd_config(&format!("ListenAddress 127.0.0.1:{port}\n{more}"));
        Daemon::start(self.command("/usr/sbin/sshd").args(["-D", "-e", "-f"]).arg(config), port)
    }

    pub fn sshd_config(&self, more: &str) -> PathBuf {
        let (key, config) = (self.scratch("host_key"), self.scratch("sshd_config"));
        if !key.exists() {
            self.command("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(&key).ok();
        }
        let (key, keys, home) = (key.display(), self.authorized_keys(), self.home.display());
        let text = format!(
            "HostKey {key}\nPidFile none\nAuthorizedKeysFile {}\nStrictModes no\nPasswordAuthentication no\n\
             MaxStartups 100\nAcceptEnv GIT_PROTOCOL\nSetEnv \"PATH={}\" HOME={home}\n{more}\n",
            keys.display(),
            search_path(),
        );
        write(&config, text);
        config
    }
}

/// From the `lfs` directory.
pub fn object_path(bytes: &[u8]) -> String {
    let oid = super::oid(bytes);
    format!("objects/{}/{}/{oid}", &oid[..2], &oid[2..4])
}
