//! The command lines of the server's four programs. Help, manual pages and completions all come from here.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::Config;
use crate::ssh::{self, Lfs};
use crate::text::printable;
use crate::{admin, http, sync};

/// Serve Git LFS objects and locks on standard input and output
///
/// git-lfs starts this program through sshd. It needs no configuration and no daemon.
#[derive(Parser)]
#[command(name = "git-lfs-transfer", version = env!("LFS_HOST_VERSION"), override_usage = "git-lfs-transfer PATH upload|download")]
struct Transfer {
    /// The repository's path, which may be several words, then upload or download
    #[arg(value_name = "WORD", required = true, trailing_var_arg = true)]
    words: Vec<OsString>,
}

/// Print the address of the Git LFS HTTP API and a short-lived token for it
///
/// git-lfs starts this program through sshd when git-lfs-transfer declines or fails. It needs http.url.
#[derive(Parser)]
#[command(name = "git-lfs-authenticate", version = env!("LFS_HOST_VERSION"), override_usage = "git-lfs-authenticate PATH upload|download [OID]")]
struct Authenticate {
    /// The repository's path, which may be several words, then upload or download, then perhaps an OID
    #[arg(value_name = "WORD", required = true, trailing_var_arg = true)]
    words: Vec<OsString>,
}

/// Admit the git and Git LFS commands that a user may run, and nothing else
///
/// Use it as sshd's ForceCommand, as command= in authorized_keys, or as a login shell. With no command it
/// greets the user and lists their repositories.
#[derive(Parser)]
#[command(name = "git-lfs-shell", version = env!("LFS_HOST_VERSION"))]
struct Shell {
    /// Who is calling [default: the owner of the SSH key, else the Unix account]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// The key that they came with; if given, the key's owner in the configuration is who is calling
    #[arg(long, value_name = "FINGERPRINT")]
    key: Option<String>,
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The client's command [default: SSH_ORIGINAL_COMMAND]
    #[arg(short, allow_hyphen_values = true)]
    command: Option<OsString>,
}

/// Set up, serve and look after a Git LFS host
#[derive(Parser)]
#[command(name = "git-lfs-host", version = env!("LFS_HOST_VERSION"))]
struct Host {
    /// The configuration file [default: LFS_HOST_CONFIG, ~/.config/git-lfs-host/config, /etc/git-lfs-host/config]
    #[arg(long, value_name = "FILE", global = true)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: HostCommand,
}

#[derive(Subcommand)]
enum HostCommand {
    #[command(flatten)]
    Admin(admin::Command),
    /// Serve the HTTP API, until SIGTERM
    Serve,
    /// Write the manual pages and shell completions of all five programs
    Manual {
        /// Where man and the shells look, such as /usr/local/share
        directory: PathBuf,
    },
}

/// Runs `git-lfs-transfer` with this process's arguments and streams.
pub fn transfer() -> ExitCode {
    // Only a first word can be a flag, and clap would cost a good part of this program's start.
    let words: Vec<_> = env::args_os().skip(1).collect();
    let is_plain = words.first().is_some_and(|word| !word.as_encoded_bytes().starts_with(b"-"));
    let words = if is_plain { words } else { Transfer::parse().words };
    exit(Lfs::Transfer.name(), 1, ssh::run(Lfs::Transfer, &words))
}

/// Runs `git-lfs-authenticate` with this process's arguments and streams.
pub fn authenticate() -> ExitCode {
    exit(Lfs::Authenticate.name(), 1, ssh::run(Lfs::Authenticate, &Authenticate::parse().words))
}

/// Runs `git-lfs-shell` with this process's arguments and streams. For a git command it becomes git.
pub fn shell() -> ExitCode {
    let Shell { user, key, config, command } = Shell::parse();
    // git-shell refuses with 128.
    exit("git-lfs-shell", 128, ssh::shell::run(user.as_deref(), key.as_deref(), config.as_deref(), command.as_deref()))
}

/// Runs `git-lfs-host` with this process's arguments and streams.
pub fn host() -> ExitCode {
    let Host { config, command } = Host::parse();
    let outcome = match command {
        HostCommand::Admin(command) => admin::run(command, config.as_deref()),
        HostCommand::Serve => Config::load(config.as_deref()).and_then(http::serve),
        HostCommand::Manual { directory } => {
            write_manual(&directory).with_context(|| format!("cannot write in {}", directory.display()))
        }
    };
    exit("git-lfs-host", 1, outcome)
}

fn write_manual(directory: &Path) -> io::Result<()> {
    let made = |name: &str| fs::create_dir_all(directory.join(name)).map(|()| directory.join(name));
    for mut command in
        [Transfer::command(), Authenticate::command(), Shell::command(), Host::command(), sync::Arguments::command()]
    {
        let name = command.get_name().to_owned();
        clap_mangen::generate_to(command.clone(), made("man/man1")?)?;
        for (shell, directory, file) in [
            (clap_complete::Shell::Bash, "bash-completion/completions", name.clone()),
            (clap_complete::Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
            (clap_complete::Shell::Zsh, "zsh/site-functions", format!("_{name}")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            // In its script for bash, clap_complete spells the program's hyphens in two ways, so no subcommand matches.
            let script =
                String::from_utf8_lossy(&script).replace(&name.replace('-', "__subcmd__"), &name.replace('-', "__"));
            fs::write(made(directory)?.join(file), script)?;
        }
    }
    Ok(())
}

fn exit(program: &str, failure: u8, outcome: Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // Whoever closed the pipe has no use for a message.
    if error.downcast_ref::<io::Error>().is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe) {
        // One write keeps the line whole among those of git.
        let _ = io::stderr().write_all(format!("{program}: {}\n", printable(&format!("{error:#}"))).as_bytes());
    }
    failure.into()
}
