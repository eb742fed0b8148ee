//! `authorized-keys`: lines for an authorized_keys file, or for sshd's `AuthorizedKeysCommand`.

use anyhow::Result;

use super::command_line::command_line;
use super::output::say;
use crate::config::{Config, keys};

pub fn run(config: &Config) -> Result<()> {
    let shell = command_line("git-lfs-shell", config.file.as_deref())?;
    for (name, user_keys) in &config.users {
        for key in user_keys {
            say(format!("restrict,command=\"{shell} --user {name}\" {} {name}", keys::to_line(key)))?;
        }
    }
    Ok(())
}
