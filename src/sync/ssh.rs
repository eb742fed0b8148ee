//! The user's ssh command, found and called as git does that.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{env, io};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::launch;
use super::settings::Settings;
use crate::object::Direction;
use crate::text::shell_word;
use crate::trace::Traced;

/// The longest path of a Unix socket on any system, less what ssh appends while it creates one.
const MAX_SOCKET_PATH: usize = 85;

/// Without this, a link that has silently gone would block a login for hours. Only OpenSSH itself gets it.
pub const KEEP_ALIVE: &str = "-oServerAliveInterval=20";

/// Has the path of this program, with `/./` in it. `GIT_SSH` takes no arguments, so that spelling tells the stand-in from
/// any other call.
const STAND_IN_VARIABLE: &str = "LFS_SYNC_STAND_IN";
/// Does that in `GIT_SSH_COMMAND`, because the shell of Git for Windows respells the path of a program.
const STAND_IN_OPTION: &str = "--stand-in-for-ssh";

/// The program that git takes for ssh.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Program {
    /// From `GIT_SSH_COMMAND` or `core.sshCommand`.
    ShellCommand(String),
    Path(String),
}

impl Program {
    pub fn find(settings: &Settings) -> Self {
        match users_variable("GIT_SSH_COMMAND").or(settings.get("core.sshcommand").map(str::to_owned)) {
            Some(line) => Self::ShellCommand(line),
            None => Self::Path(users_variable("GIT_SSH").unwrap_or_else(|| "ssh".to_owned())),
        }
    }

    /// Makes the stand-in the child's ssh.
    ///
    /// git hides from its ssh which repository it works in, so the stand-in could not find that one's `core.sshCommand`.
    /// It is therefore put into `GIT_SSH`, which beats that setting for git-lfs but not for git. Only if the child is
    /// git-lfs do we know the repository, and then its `git ls-remote` can share our login.
    pub fn stand_in(child: &mut Command, settings: &Settings, is_git_lfs: bool) -> io::Result<()> {
        let program = env::current_exe()?;
        let marked = program.with_file_name(".").join(program.file_name().unwrap_or_default());
        let path = marked.to_string_lossy().into_owned();
        let none = Settings::default();
        let (name, ours, users) = match Self::find(if is_git_lfs { settings } else { &none }) {
            Self::ShellCommand(line) => ("GIT_SSH_COMMAND", format!("{} {STAND_IN_OPTION}", shell_word(&path)), line),
            Self::Path(users) => ("GIT_SSH", path.clone(), users),
        };
        // Neither git nor git-lfs can guess it from the stand-in's name.
        let variant = Self::find(settings).variant(settings);
        if !variant.is_empty() && (variant != "ssh" || is_git_lfs) {
            child.env("GIT_SSH_VARIANT", variant);
        }
        child.env(STAND_IN_VARIABLE, path).env(name, ours).env(format!("LFS_SYNC_{name}"), users);
        Ok(())
    }

    /// Which options it takes, as a value of git's `ssh.variant`. It is empty for an unknown program.
    pub fn variant(&self, settings: &Settings) -> String {
        let path = match self {
            Self::Path(path) => Some(path.as_str()),
            Self::ShellCommand(line) if line.starts_with(['"', '\'']) => line[1..].split(['"', '\'']).next(),
            Self::ShellCommand(line) => line.split_whitespace().next(),
        };
        let name = Path::new(path.unwrap_or_default()).file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let guessed =
            ["ssh", "plink", "tortoiseplink"].into_iter().find(|known| name.trim_end_matches(".exe") == *known);
        let variable = users_variable("GIT_SSH_VARIANT");
        let configured = variable.as_deref().or(settings.get("ssh.variant")).filter(|variant| *variant != "auto");
        configured.or(guessed).unwrap_or_default().to_owned()
    }

    pub fn command(&self) -> Command {
        let line = match self {
            Self::Path(path) => return launch::command(path),
            Self::ShellCommand(line) => line,
        };
        // Where ssh can take the shell's place, it does, so that we can kill it.
        let is_simple = !line.contains([';', '&', '|', '\n'])
            && line.split(' ').next().is_some_and(|first| first.ends_with("ssh") && !first.contains('='));
        let mut shell = launch::command("sh");
        shell.args(["-c", &format!("{}{line} \"$@\"", if is_simple { "exec " } else { "" }), "ssh"]);
        shell
    }
}

/// The value that a variable had before the stand-in took its place.
fn users_variable(name: &str) -> Option<String> {
    let value = env::var(name).ok().filter(|value| !value.is_empty())?;
    let is_ours = env::var(STAND_IN_VARIABLE).is_ok_and(|path| value == path || value.starts_with(&shell_word(&path)));
    if is_ours { env::var(format!("LFS_SYNC_{name}")).ok() } else { Some(value) }
}

/// The arguments for ssh, if this process was started as its stand-in.
pub fn stand_in_args() -> Option<Vec<OsString>> {
    let mut args = env::args_os().peekable();
    let is_marked_path = args.next()? == env::var_os(STAND_IN_VARIABLE)?;
    (args.next_if_eq(STAND_IN_OPTION).is_some() || is_marked_path).then(|| args.collect())
}

/// `None` if ssh could not take it.
pub fn as_control_path(socket: &Path) -> Option<&str> {
    socket.to_str().filter(|path| path.len() <= MAX_SOCKET_PATH && !path.contains([' ', '%', '"']))
}

/// How to log in to one host.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ssh {
    program: Program,
    variant: String,
    pub options: Vec<String>,
    /// With `USER@` if the URL has that.
    pub host: String,
    pub port: Option<String>,
    /// The directory and the variables of whoever wants the login, if that is another process.
    pub context: Option<(OsString, Vec<(OsString, OsString)>)>,
    /// The options for sharing one login.
    pub sharing: Vec<String>,
    /// The value of `lfs-sync.sessions`.
    pub max_sessions: Option<String>,
    #[serde(skip)]
    is_unattended: bool,
}

impl Ssh {
    pub fn new(settings: &Settings, host: String, port: Option<String>) -> Self {
        let program = Program::find(settings);
        let variant = program.variant(settings);
        let max_sessions = settings.get("lfs-sync.sessions").map(str::to_owned);
        let (options, sharing) = (Vec::new(), Vec::new());
        Self { program, variant, options, host, port, context: None, sharing, max_sessions, is_unattended: false }
    }

    /// Is the same for two that would log in alike.
    pub fn login_id(&self) -> String {
        format!("{:x}", xxh3_64(format!("{:?}", (&self.program, &self.options, &self.host, &self.port)).as_bytes()))
    }

    /// Shares the login with all who use this socket, which must be in a private directory. `persist` is OpenSSH's
    /// `ControlPersist`.
    pub fn share_through(&mut self, socket: PathBuf, persist: &str) {
        if let (Some(path), "ssh" | "") = (as_control_path(&socket), self.variant.as_str()) {
            // The master passes on only the variables that it would send itself.
            let options = format!("-oControlMaster=auto -oControlPersist={persist} -oControlPath={path}");
            self.sharing = options.split(' ').chain(["-oSendEnv=GIT_PROTOCOL"]).map(str::to_owned).collect();
        }
    }

    /// Whether a login is open that more sessions can share.
    pub fn has_master(&self) -> bool {
        let mut sockets = self.sharing.iter().filter_map(|option| option.strip_prefix("-oControlPath="));
        sockets.any(|socket| Path::new(socket).exists())
    }

    /// `stop` lets it finish the sessions that it has, and `exit` ends those too.
    pub fn tell_master(&self, order: &str) {
        if self.has_master() {
            let _ = self.program.command().args(&self.sharing).args(["-O", order, &self.host]).traced_output();
        }
    }

    /// Whether this is OpenSSH, and the user has not set it up to share its logins to this host.
    pub fn needs_master(&self) -> bool {
        self.is_openssh_without(&["controlpath"])
    }

    /// Like `needs_master`, for one in the background. That would hide the messages of a jump host.
    pub fn can_have_master_in_background(&self) -> bool {
        self.is_openssh_without(&["controlpath", "proxycommand", "proxyjump"])
    }

    fn is_openssh_without(&self, keys: &[&str]) -> bool {
        let mut command = self.program.command();
        command.args(&self.options).args(self.port.iter().flat_map(|port| ["-p", port])).args(["-G", &self.host]);
        let sets_one =
            |line: &str| line.split_once(' ').is_some_and(|(key, value)| keys.contains(&key) && value != "none");
        let sets_none = |output: Output| !String::from_utf8_lossy(&output.stdout).lines().any(sets_one);
        self.variant == "ssh" && command.traced_output().is_ok_and(sets_none)
    }

    /// For one more session, which must fail rather than ask the user anything. `None` if this ssh cannot be told so.
    pub fn unattended(&self) -> Option<Self> {
        let options: &[&str] = match self.variant.as_str() {
            // If the server refuses the session, ssh would log in again.
            _ if self.has_master() => &["-oControlMaster=no", "-oProxyCommand=false", "-oBatchMode=yes"],
            // A hardware key would wait for a touch.
            "ssh" => &["-oBatchMode=yes", "-oPubkeyAcceptedKeyTypes=-sk-*"],
            "plink" | "putty" => &["-batch"],
            "tortoiseplink" => &[],
            _ => return None,
        };
        let mut unattended = Self { is_unattended: true, ..self.clone() };
        unattended.options.extend(options.iter().map(|&option| option.to_owned()));
        Some(unattended)
    }

    /// Runs `git-lfs-transfer` or `git-lfs-authenticate` on the host.
    pub fn lfs_command(&self, name: &str, path: &str, direction: Direction) -> Command {
        let mut command = self.program.command();
        if let Some((directory, variables)) = &self.context {
            command.current_dir(directory).env_clear().envs(variables.iter().cloned());
        }
        if self.is_unattended {
            // Unlike an option, these also reach the ssh to a jump host.
            command.env("SSH_ASKPASS", "false").env("SSH_ASKPASS_REQUIRE", "force");
        }
        let (option, port_option) = match self.variant.as_str() {
            "ssh" => (Some(KEEP_ALIVE), "-p"),
            "tortoiseplink" => (Some("-batch"), "-P"),
            "plink" | "putty" => (None, "-P"),
            _ => (None, "-p"),
        };
        command.args(&self.options).args(option).args(&self.sharing);
        command.args(self.port.iter().flat_map(|port| [port_option, port]));
        // gitolite and many forges refuse quotes, so a path gets them only if a shell needs them. A `~` works either way.
        let is_plain = path.chars().all(|c| c.is_alphanumeric() || "/._-@+:,~=%".contains(c));
        let path = if is_plain { path.to_owned() } else { shell_word(path) };
        command.arg(&self.host).arg(format!("{name} {path} {direction}"));
        command
    }
}
