//! `init`: a first configuration, and the sshd block that goes with it.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::doctor::safe_path::{self, Verdict};
use super::output::warn;
use crate::command_line::command_line;
use crate::{accounts, config, durable, sys};

#[derive(clap::Args)]
pub struct Args {
    /// The directory that holds the repositories; made if it is missing
    #[arg(long, value_name = "DIR")]
    root: PathBuf,
}

pub fn run(args: &Args, config_file: Option<&Path>) -> Result<()> {
    let file = config::locate_or_default(config_file)?;
    ensure!(
        fs::symlink_metadata(&file).is_err(),
        "{} exists already; edit it, or name another with --config",
        file.display()
    );
    let shell = command_line("git-lfs-shell", Some(&file))?;
    let host = command_line("git-lfs-host", Some(&file))?;

    let root = std::path::absolute(sys::expand_tilde(&args.root).context("there is no such home directory")?)?;
    let value =
        root.to_str().filter(|root| !root.contains(char::is_control)).context("the root's name is not plain text")?;
    let value = format!("\"{}\"", value.replace('\\', r"\\").replace('"', r#"\""#));
    fs::create_dir_all(&root).with_context(|| format!("cannot make {}", root.display()))?;
    write_new(&file, &include_str!("init.gitconfig").replace("@ROOT@", &value))
        .with_context(|| format!("cannot write {}", file.display()))?;

    let owner = fs::metadata(&root)?.uid();
    let account = if owner == 0 { "git".to_owned() } else { accounts::name_of(owner) };
    let block = (include_str!("../../contrib/sshd/git-lfs-host.conf").lines())
        .filter(|line| !line.starts_with('#'))
        .map(|line| format!("{line}\n").replace("User git\n", &format!("User {account}\n")))
        .collect::<String>()
        .replace("/usr/local/bin/git-lfs-shell", &shell)
        .replace("/usr/local/bin/git-lfs-host", &host);
    warn_if_sshd_refuses_us();
    // All of the output is valid in sshd_config, so it can be sent there as it is.
    Ok(write!(
        io::stdout(),
        "# Wrote {}. The account {account} must own {}.\n\
         # Add this block to the end of sshd_config and reload sshd. It leaves {account} no shell over SSH.\n{block}",
        file.display(),
        root.display(),
    )?)
}

fn warn_if_sshd_refuses_us() {
    const MOVE: &str = "install the programs in /usr/local/bin as root and put those paths into it";
    if let Ok(program) = std::env::current_exe()
        && let Ok(Verdict::Unsafe(flaw)) = safe_path::judge(&program, 0, None)
    {
        let fix = flaw.fix_in_place(&program).unwrap_or(MOVE);
        warn(format!(
            "sshd will refuse this block's AuthorizedKeysCommand as unsafe: {}; to use the block, {fix}",
            flaw.cause
        ));
    }
}

fn write_new(file: &Path, text: &str) -> io::Result<()> {
    let directory = file.parent().unwrap_or(file);
    // The serving account must be able to read it, whatever root's umask.
    if !directory.exists() {
        fs::create_dir_all(directory)?;
        fs::set_permissions(directory, Permissions::from_mode(0o755))?;
    }
    durable::create_as(file, text, 0o644, None)
}
