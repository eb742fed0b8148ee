//! Running programs, to their end or as servers.

use std::ffi::OsStr;
use std::fs::File;
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{LazyLock, Mutex};

use rustix::process::{Pid, Signal, kill_process};

use super::{Text, read, wait_until};

/// What `bin` returns. A benchmark changes it to compare two builds.
pub static BIN: LazyLock<Mutex<&Path>> = LazyLock::new(|| {
    let built = Path::new(env!("CARGO_BIN_EXE_git-lfs-transfer")).parent().unwrap();
    Mutex::new(std::env::var_os("TEST_BIN").map_or(built, |other| PathBuf::from(other).leak()))
});

/// The directory of the programs under test.
pub fn bin() -> &'static Path {
    *BIN.lock().unwrap()
}

pub fn search_path() -> String {
    format!("{}:{}:/usr/sbin", bin().display(), std::env::var("PATH").unwrap())
}

/// A command that knows nothing of the machine but its programs.
pub fn command_in(home: &Path, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", search_path()).env("HOME", home).env("GIT_CONFIG_NOSYSTEM", "1");
    command.current_dir(home).stdin(Stdio::null());
    command
}

/// The same command, started by another such as strace.
pub fn wrapped(wrapper: &[&str], inner: &Command) -> Command {
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).arg(inner.get_program()).args(inner.get_args()).env_clear();
    command.envs(inner.get_envs().filter_map(|(key, value)| Some((key, value?))));
    command.current_dir(inner.get_current_dir().unwrap()).stdin(Stdio::null());
    command
}

pub fn account() -> String {
    Command::new("id").arg("-un").ok().out.trim().to_owned()
}

#[derive(Debug, PartialEq)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

impl From<std::process::Output> for Ran {
    fn from(output: std::process::Output) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let ran = Self { code: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) };
        ran.lacks("panicked at");
        ran
    }
}

impl Text for Ran {
    fn text(&self) -> String {
        format!("{}{}", self.out, self.err)
    }
}

pub trait Run {
    fn run(&mut self) -> Ran;
    fn ok(&mut self) -> Ran;
    #[must_use = "check the cause too, with `says`"]
    fn fails(&mut self) -> Ran;
}

impl Run for Command {
    fn run(&mut self) -> Ran {
        self.output()
            .unwrap_or_else(|error| panic!("cannot start {:?}: {error}; run contrib/test", self.get_program()))
            .into()
    }

    #[track_caller]
    fn ok(&mut self) -> Ran {
        let ran = self.run();
        assert!(ran.code == Some(0), "{self:?} failed:\n{}", ran.text());
        ran
    }

    #[track_caller]
    fn fails(&mut self) -> Ran {
        let ran = self.run();
        assert!(ran.code != Some(0), "{self:?} succeeded:\n{}", ran.text());
        ran
    }
}

/// A port below those that the kernel hands out, so that no connection takes it meanwhile.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    // With a prime, test programs that run side by side start at different ports.
    let next = || 20_000 + ((std::process::id() * 397 + NEXT.fetch_add(1, Ordering::Relaxed)) % 12_000) as u16;
    std::iter::repeat_with(next).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// A server that is killed when it is dropped.
pub struct Daemon {
    pub child: Child,
    pub port: u16,
    log: PathBuf,
}

impl Daemon {
    pub fn start(command: &mut Command, port: u16) -> Self {
        let log = command.get_current_dir().unwrap().join(format!("{port}.log"));
        let child = command.stdout(Stdio::null()).stderr(File::create(&log).unwrap()).spawn();
        let mut daemon = Self { child: child.unwrap_or_else(|e| panic!("cannot start {command:?}: {e}")), port, log };
        wait_until("the server listens", || {
            assert!(daemon.child.try_wait().unwrap().is_none(), "{command:?} ended:\n{}", daemon.log());
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        daemon
    }

    pub fn log(&self) -> String {
        read(&self.log)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_child(child), signal).unwrap();
}

/// The most memory that a running process has had resident, in MiB.
pub fn peak_mib(child: &Child) -> f64 {
    status_mib(child.id(), "VmHWM:")
}

/// The same without the program's own code. That is over 10 MiB in a debug build, and the kernel decides how much of it
/// counts as resident.
pub fn peak_data_mib(child: &Child) -> f64 {
    peak_mib(child) - status_mib(child.id(), "RssFile:")
}

/// A size that the kernel reports for a process, in MiB.
pub fn status_mib(pid: u32, field: &str) -> f64 {
    let status = read(format!("/proc/{pid}/status"));
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
}
