//! The administrator's front end: one file for each subcommand of `git-lfs-host`.

mod access;
mod authorized_keys;
mod backup;
mod catalog;
mod change;
mod deleted;
mod doctor;
mod enable;
mod expire;
mod fsck;
mod gc;
mod hook;
mod hook_files;
mod import;
mod init;
mod lock_check;
mod locks;
mod log;
mod maintain;
mod metrics;
mod migrate;
mod output;
mod plain_files;
mod purge;
mod repo;
mod restore;
mod rules;
mod status;
mod targets;
mod token;
mod usage;
mod user;
mod user_locks;

use std::path::Path;

use anyhow::Result;

use crate::config::{self, Config};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a commented configuration, and print the sshd block to add
    Init(init::Args),
    /// Add Git LFS to gitolite or git-shell, for the account that runs this
    Enable { shell: enable::Shell },
    /// Add, remove, rename and list users and their keys
    #[command(subcommand)]
    User(user::Command),
    /// List groups, and change their members
    #[command(subcommand)]
    Group(rules::GroupCommand),
    /// Give a user or group a role in some repositories, in place of the one that this pattern gave them
    Grant(rules::Grant),
    /// Take back what grant gave
    Revoke(rules::Revoke),
    /// Show a user's role in a repository and why, all that a user may use, or all who may use a repository
    Access(access::Args),
    /// Create, list, rename, fork, delete, restore and import repositories
    #[command(subcommand)]
    Repo(repo::Command),
    /// Print a restricted authorized_keys line for each key of each user
    AuthorizedKeys(authorized_keys::Args),
    /// Print a token for the HTTP API, for CI and scripts
    Token(token::Args),
    /// List and revoke the tokens that have a label
    #[command(subcommand)]
    Tokens(token::Command),
    /// Guard pushes with git hooks
    #[command(subcommand)]
    Hook(hook::Command),
    /// Show objects, bytes, locks, the quota and free space
    Status(targets::Targets),
    /// List, check and release locks
    #[command(subcommand)]
    Locks(locks::Command),
    /// Hash all objects, and find pointers in history whose object is missing
    Fsck(fsck::Args),
    /// Move objects that no pointer names to the trash, and empty old trash
    Gc(gc::Args),
    /// Show what fills the disk, and what expire would free
    Usage(usage::Args),
    /// Move the old versions that no [retention] section keeps to the trash
    Expire(expire::Args),
    /// Destroy objects for good, such as a leaked secret, and refuse them from now on
    Purge(purge::Args),
    /// Copy objects and locks to S3 or back to the disk, and verify them; nothing is deleted
    Migrate(migrate::Args),
    /// Add a snapshot of the host to a backup, or list or verify its snapshots
    Backup(backup::Args),
    /// Bring back the host or some repositories from a backup; nothing is overwritten
    Restore(restore::Args),
    /// Do the nightly work: backup, check, expire and gc; print nothing unless something is wrong
    Maintain,
    /// Show who did what, from the audit log
    Log(log::Args),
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
        Command::Repo(command) => repo::run(command, &config()?, named_file.as_deref()),
        Command::Enable { shell } => enable::run(shell, &config()?),
        Command::Group(command) => rules::group(&command, &config()?),
        Command::Grant(args) => rules::grant(&args, &config()?),
        Command::Revoke(args) => rules::revoke(&args, &config()?),
        Command::Access(args) => access::run(&args, &config()?),
        Command::AuthorizedKeys(args) => authorized_keys::run(&args, &config()?),
        Command::Token(args) => token::create(&args, config()?),
        Command::Tokens(command) => token::run(&command, &config()?),
        Command::Hook(command) => hook::run(command, config()?, named_file.as_deref()),
        Command::Status(targets) => status::run(&targets, config()?),
        Command::Locks(command) => locks::run(command, config()?),
        Command::Fsck(args) => fsck::run(&args, config()?),
        Command::Gc(args) => gc::run(&args, config()?),
        Command::Usage(args) => usage::run(&args, &config()?),
        Command::Expire(args) => expire::run(&args, config()?, named_file.as_deref()),
        Command::Purge(args) => purge::run(&args, &config()?),
        Command::Migrate(args) => migrate::run(&args, config()?),
        Command::Backup(args) => backup::run(&args, config_file),
        Command::Restore(args) => restore::run(&args, named_file.as_deref()),
        Command::Maintain => maintain::run(&config()?, named_file.as_deref()),
        Command::Log(args) => log::run(&args, &config()?),
        Command::Doctor(args) => doctor::run(&args, config_file),
    }
}
