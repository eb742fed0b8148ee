//! The commands that we write for sshd and git to run.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::text::shell_word;

/// A path as one word of a command that sshd or git will hand to `sh`.
pub fn path_word(path: &Path) -> Result<String> {
    let text = path.to_str().unwrap_or("\0");
    // sshd reads these itself, before any shell does.
    ensure!(
        !text.contains(|c: char| c.is_control() || "\"'\\%#".contains(c)),
        "{} cannot be written into a command; use a path without quotes, \\, % or #",
        path.display()
    );
    Ok(shell_word(text))
}

/// The path of one of our programs, which all lie in one directory.
pub fn program_path(program: &str) -> Result<PathBuf> {
    Ok(env::current_exe().context("cannot find this program's path")?.with_file_name(program))
}

/// The command that starts one of our programs with this configuration.
pub fn command_line(program: &str, config_file: Option<&Path>) -> Result<String> {
    let program = path_word(&program_path(program)?)?;
    Ok(match config_file {
        Some(file) => format!("{program} --config {}", path_word(file)?),
        None => program,
    })
}
