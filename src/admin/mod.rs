//! The administrator's front end: one file for each subcommand of `git-lfs-host`.

mod authorized_keys;
mod command_line;
mod doctor;
mod fsck;
mod gc;
mod hook;
mod hook_files;
mod init;
mod lock_check;
mod locks;
mod migrate;
mod output;
mod repo;
mod status;
mod targets;
mod token;
mod user;

use std::path::Path;

use anyhow::Result;

use crate::config::{self, Config};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a commented configuration, and print the sshd block to add
    Init(init::Args),
    /// Add, remove and list users and their keys
    #[command(subcommand)]
    User(user::Command),
    /// Create and list repositories
    #[command(subcommand)]
    Repo(repo::Command),
    /// Print a restricted authorized_keys line for each key of each user
    AuthorizedKeys,
    /// Print a token for the HTTP API, for CI and scripts
    Token(token::Args),
    /// Guard pushes with git hooks
    #[command(subcommand)]
    Hook(hook::Command),
    /// Show objects, bytes, locks and free space
    Status(targets::Targets),
    /// List, check and release locks
    #[command(subcommand)]
    Locks(locks::Command),
    /// Hash all objects, and find pointers in history whose object is missing
    Fsck(fsck::Args),
    /// Move objects that no pointer names to the trash, and empty old trash
    Gc(gc::Args),
    /// Copy objects and locks to S3 or back to the disk, and verify them; nothing is deleted
    Migrate(migrate::Args),
    /// Check the host's set-up, and print the fix for each fault
    Doctor(doctor::Args),
}

pub fn run(command: Command, config_file: Option<&Path>) -> Result<()> {
    let config = || Config::load(config_file);
    // Hooks must use the configuration that the administrator named when they were put in place.
    let named_file = config::named(config_file)?;
    match command {
        Command::Init(args) => init::run(&args, config_file),
        Command::User(command) => user::run(command, &config()?),
        Command::Repo(command) => repo::run(command, config()?, named_file.as_deref()),
        Command::AuthorizedKeys => authorized_keys::run(&config()?),
        Command::Token(args) => token::run(&args, config()?),
        Command::Hook(command) => hook::run(command, config()?, named_file.as_deref()),
        Command::Status(targets) => targets.each(config()?, status::report),
        Command::Locks(command) => locks::run(command, config()?),
        Command::Fsck(args) => fsck::run(&args, config()?),
        Command::Gc(args) => gc::run(&args, config()?),
        Command::Migrate(args) => migrate::run(&args, config()?),
        Command::Doctor(args) => doctor::run(&args, config_file),
    }
}
