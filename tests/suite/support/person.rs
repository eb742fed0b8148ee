//! Someone with a key, stock git and stock git-lfs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::{Daemon, Host, Run, Text, account, command_in, read, search_path, write};

/// The two stock clients: Debian's git-lfs, and a newer one.
pub const CLIENTS: [fn(Person) -> Person; 2] = [|person| person, Person::with_newer_git_lfs];

#[derive(Clone)]
pub struct Person {
    pub home: PathBuf,
    /// Their work tree.
    pub work: PathBuf,
    path: String,
    has_ssh_variable: bool,
    /// git-lfs leaves a directory here for each SSH socket, whose path must be short.
    pub temporary: Arc<TempDir>,
}

impl Person {
    pub fn new(host: &Host, name: &str) -> Self {
        let home = host.scratch(name);
        let temporary = Arc::new(TempDir::new_in("/tmp").unwrap());
        let person = Self { work: home.join("work"), home, path: search_path(), has_ssh_variable: false, temporary };
        fs::create_dir_all(&person.work).unwrap();
        person.command("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(person.home.join(name)).ok();
        fs::copy(person.home.join(format!("{name}.pub")), person.key_file()).unwrap();
        fs::rename(person.home.join(name), person.home.join("key")).unwrap();
        let config = format!(
            "[user]\nname = {name}\nemail = {name}@example.com\n[init]\ndefaultBranch = main\n\
             [core]\nsshCommand = ssh -F {}/ssh_config\n[lfs]\nlocksverify = true\n[lfs \"transfer\"]\nmaxretries = 1\n\
             [gc]\nauto = 0\n",
            person.home.display()
        );
        write(person.home.join(".gitconfig"), config);
        person.git("lfs install --skip-repo").ok();
        person
    }

    /// A person whose key opens the account with no restriction.
    pub fn with_account(host: &Host, sshd: &Daemon, name: &str) -> Self {
        let person = Self::new(host, name).via(sshd);
        person.authorize(host, "");
        person
    }

    /// A person whose key leads to `git-lfs-shell`, which is told their name.
    pub fn behind_shell(host: &Host, sshd: &Daemon, name: &str) -> Self {
        let person = Self::new(host, name).via(sshd);
        person.authorize(host, &format!("command=\"git-lfs-shell --user {name}\""));
        person
    }

    /// A person whose key leads to the example shell of `docs/forges.md`.
    pub fn behind_forge(host: &Host, sshd: &Daemon, name: &str) -> Self {
        let person = Self::new(host, name).via(sshd);
        person.authorize(host, &format!("restrict,command=\"FORGE_ROOT=~/repos ~/forge/shell {name}\""));
        person
    }

    /// Makes `server` the name of this sshd.
    pub fn via(self, sshd: &Daemon) -> Self {
        self.via_port(sshd.port)
    }

    pub fn via_port(self, port: u16) -> Self {
        let config = format!(
            "Host server\nHostName 127.0.0.1\nPort {port}\nUser {}\nIdentityFile {}/key\nIdentitiesOnly yes\nBatchMode yes\n\
             StrictHostKeyChecking no\nUserKnownHostsFile /dev/null\nLogLevel ERROR\nKexAlgorithms curve25519-sha256\n",
            account(),
            self.home.display()
        );
        write(self.home.join("ssh_config"), config);
        self
    }

    /// Sets their ssh command by a variable. With `core.sshCommand`, git-lfs-sync never sees git's own logins.
    pub fn with_ssh_variable(mut self) -> Self {
        self.has_ssh_variable = true;
        self
    }

    /// Puts a directory with another git-lfs first on their PATH.
    pub fn using(mut self, folder: &Path) -> Self {
        self.path = format!("{}:{}", folder.display(), self.path);
        self
    }

    /// Gives them git-lfs 3.6.1 in place of Debian's.
    pub fn with_newer_git_lfs(self) -> Self {
        let folder = std::env::var_os("TEST_NEWER_GIT_LFS").expect("contrib/test sets TEST_NEWER_GIT_LFS");
        let person = self.using(folder.as_ref());
        person.git("lfs version").ok().says("git-lfs/3.6.1");
        person
    }

    pub fn key_file(&self) -> PathBuf {
        self.home.join("key.pub")
    }

    /// Adds their key to authorized_keys, after these options.
    pub fn authorize(&self, host: &Host, options: &str) {
        let before = fs::read_to_string(host.authorized_keys()).unwrap_or_default();
        write(host.authorized_keys(), format!("{before}{options} {}", read(self.key_file())));
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = command_in(&self.home, program);
        command.current_dir(&self.work).env("PATH", &self.path).env("GIT_TERMINAL_PROMPT", "0");
        command.env("TMPDIR", self.temporary.path());
        // As in a login session. git-lfs 3.3.0 then runs its sessions over one connection.
        command.env("XDG_RUNTIME_DIR", self.temporary.path());
        if self.has_ssh_variable {
            command.env("GIT_SSH_COMMAND", format!("ssh -F {}/ssh_config", self.home.display()));
        }
        command
    }

    pub fn git(&self, words: &str) -> Command {
        let mut command = self.command("git");
        command.args(words.split_whitespace());
        command
    }

    pub fn sh(&self, script: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-ec", script]);
        command
    }

    pub fn ssh(&self, line: &str) -> Command {
        let mut command = self.command("ssh");
        command.arg("-F").arg(self.home.join("ssh_config")).args(["-T", "server", "--", line]);
        command
    }

    /// Starts a new history in which `*.bin` is in LFS.
    pub fn start(&self, url: &str) {
        self.empty_work_tree();
        self.git("init -q").ok();
        self.git("remote add origin").arg(url).ok();
        self.git("lfs track *.bin").ok();
    }

    pub fn clone_from(&self, url: &str) -> Command {
        self.empty_work_tree();
        let mut command = self.git("clone -q");
        command.args([url, "."]);
        command
    }

    fn empty_work_tree(&self) {
        fs::remove_dir_all(&self.work).unwrap();
        fs::create_dir(&self.work).unwrap();
    }

    pub fn commit(&self, file: &str, bytes: &[u8]) {
        write(self.work.join(file), bytes);
        self.git("add -A").ok();
        self.git("commit -qm change").ok();
    }

    pub fn push(&self) -> Command {
        self.git("push -u origin HEAD")
    }

    /// Runs each git command that a message has in quotes, with `origin` for REMOTE.
    #[track_caller]
    pub fn follow(&self, advice: &(impl Text + ?Sized)) {
        let advice = advice.says("'git ").text().replace("REMOTE", "origin");
        for command in advice.split("'git ").skip(1) {
            self.sh(&format!("git {}", command.split('\'').next().unwrap())).ok();
        }
    }

    #[track_caller]
    pub fn has(&self, file: &str, bytes: &[u8]) {
        assert!(fs::read(self.work.join(file)).unwrap() == bytes, "{file} differs");
    }
}
