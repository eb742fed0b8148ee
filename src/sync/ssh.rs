//! The ssh command that starts `git-lfs-transfer`, built as git builds its own.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};
use sha2::{Digest, Sha256};

use super::endpoint::SshAddress;
use super::settings::Settings;
use crate::object::Direction;
use crate::text::{hex, shell_word};

/// The longest path of a Unix socket on any system, less what ssh appends while it creates one.
const MAX_SOCKET_PATH: usize = 85;

/// Which options the program takes. These are git's `ssh.variant`s.
#[derive(Clone, Copy, PartialEq)]
enum Variant {
    OpenSsh,
    Putty,
    TortoisePlink,
    Simple,
    /// Probably a wrapper around OpenSSH. It gets a port, but no option that we can do without.
    Unknown,
}

pub struct Ssh {
    program: Program,
    variant: Variant,
    address: SshAddress,
    control_socket: Option<PathBuf>,
}

enum Program {
    /// From `GIT_SSH_COMMAND` or `core.sshCommand`.
    ShellCommand(String),
    Path(String),
}

impl Ssh {
    pub fn new(settings: &Settings, address: SshAddress) -> Self {
        let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
        let setting = |key| settings.get(key).map(str::to_owned);
        let program = match variable("GIT_SSH_COMMAND").or_else(|| setting("core.sshcommand")) {
            Some(command) => Program::ShellCommand(command),
            None => Program::Path(variable("GIT_SSH").unwrap_or_else(|| "ssh".to_owned())),
        };
        let variant = match variable("GIT_SSH_VARIANT").or_else(|| setting("ssh.variant")).as_deref() {
            None | Some("auto") => program.guess_variant(),
            Some("plink" | "putty") => Variant::Putty,
            Some("tortoiseplink") => Variant::TortoisePlink,
            Some("simple") => Variant::Simple,
            Some(_) => Variant::OpenSsh,
        };
        Self { program, variant, address, control_socket: None }
    }

    /// Makes all agents of one git-lfs process share one login, where OpenSSH can do that.
    pub fn share_with_sibling_processes(&mut self) {
        let Some(parent) = parent_process().filter(|_| self.variant == Variant::OpenSsh) else { return };
        // Both directories are private to the user.
        let candidates =
            [env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from), env::home_dir().map(|home| home.join(".ssh"))];
        let Some(directory) = candidates.into_iter().flatten().find(|directory| directory.is_dir()) else { return };
        let identity = Sha256::digest(format!("{parent} {:?}", self.address));
        let socket = directory.join(format!("lfs-sync-{}", hex(&identity[..8])));
        let is_usable =
            socket.to_str().is_some_and(|path| path.len() <= MAX_SOCKET_PATH && !path.contains([' ', '%', '"']));
        self.control_socket = is_usable.then_some(socket);
    }

    pub fn command(&self, direction: Direction) -> Result<Command> {
        let mut command = match &self.program {
            Program::Path(path) => Command::new(path),
            Program::ShellCommand(line) => {
                let mut shell = Command::new("sh");
                shell.args(["-c", &format!("{line} \"$@\""), "ssh"]);
                shell
            }
        };
        match self.variant {
            // Without this, a link that has silently gone would block us for hours instead of making us reconnect.
            Variant::OpenSsh => command.arg("-oServerAliveInterval=20"),
            Variant::TortoisePlink => command.arg("-batch"),
            _ => &mut command,
        };
        if let Some(socket) = &self.control_socket {
            command.args([
                "-oControlMaster=auto",
                "-oControlPersist=3",
                &format!("-oControlPath={}", socket.display()),
            ]);
        }
        match (self.address.port, self.variant) {
            (None, _) => &mut command,
            (Some(_), Variant::Simple) => bail!("the ssh variant 'simple' cannot be given a port"),
            (Some(port), Variant::Putty | Variant::TortoisePlink) => command.args(["-P", &port.to_string()]),
            (Some(port), _) => command.args(["-p", &port.to_string()]),
        };
        command.arg(&self.address.host).arg(format!("git-lfs-transfer {} {direction}", path_word(&self.address.path)));
        Ok(command)
    }
}

impl Program {
    fn guess_variant(&self) -> Variant {
        let path = match self {
            Self::Path(path) => Some(path.as_str()),
            Self::ShellCommand(line) if line.starts_with(['"', '\'']) => line[1..].split(['"', '\'']).next(),
            Self::ShellCommand(line) => line.split_whitespace().next(),
        };
        let name = Path::new(path.unwrap_or_default()).file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        match name.strip_suffix(".exe").unwrap_or(&name) {
            "ssh" => Variant::OpenSsh,
            "plink" => Variant::Putty,
            "tortoiseplink" => Variant::TortoisePlink,
            _ => Variant::Unknown,
        }
    }
}

/// gitolite and many forges refuse quotes, so a path gets them only if a shell needs them. A `~` works either way.
fn path_word(path: &str) -> String {
    let is_plain = path.chars().all(|c| c.is_alphanumeric() || "/._-@+:,~=%".contains(c));
    if is_plain { path.to_owned() } else { shell_word(path) }
}

/// OpenSSH can share a connection only on Unix.
fn parent_process() -> Option<u32> {
    #[cfg(unix)]
    return Some(std::os::unix::process::parent_id());
    #[cfg(not(unix))]
    None
}
