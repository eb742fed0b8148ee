//! `user add`, `user remove` and `user list`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use ssh_key::HashAlg;

use super::output::{self, count, say, warn};
use crate::config::{Config, Who, edit, encoding, keys, values};
use crate::text::quoted;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a user, or more keys to a user
    Add {
        /// The name that rules use and locks show
        name: String,
        /// One or more public keys, in OpenSSH's or PuTTY's format
        keyfile: PathBuf,
    },
    /// Remove a user and their keys; their locks stay
    Remove {
        /// The user's name
        name: String,
    },
    /// List the users and the fingerprints of their keys
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub fn run(command: Command, config: &Config) -> Result<()> {
    let file = || config.file.as_deref().context("there is no configuration yet; run 'git-lfs-host init --root DIR'");
    match command {
        Command::Add { name, keyfile } => add(file()?, &values::name(&name)?, &keyfile),
        Command::Remove { name } => remove(file()?, &name),
        Command::List { json } => list(config, json),
    }
}

fn add(file: &Path, name: &str, keyfile: &Path) -> Result<()> {
    let given = keys::parse_file(&encoding::read(keyfile)?).with_context(|| keyfile.display().to_string())?;
    let config = edit::rewrite(file, |config, text| {
        let mut new = Vec::new();
        for key in given {
            match config.users.iter().find(|(_, keys)| keys.contains(&key)) {
                Some((owner, _)) if owner != name => bail!("this key belongs to {owner} already"),
                None if !new.contains(&key) => new.push(key),
                _ => {}
            }
        }
        Ok(if new.is_empty() { text.to_owned() } else { edit::with_user(text, name, &new) })
    })?;
    Ok(say(format!("{name} has {}", count(config.users[name].len(), "key")))?)
}

fn remove(file: &Path, name: &str) -> Result<()> {
    let config = edit::rewrite(file, |config, text| {
        ensure!(config.users.contains_key(name), "there is no user {}", quoted(name));
        edit::without_user(text, name)
    })?;
    let mut grants = config.rules.iter().flat_map(|rule| &rule.grants);
    if grants.any(|grant| grant.who == Who::User(name.into())) || config.groups.values().flatten().any(|m| m == name) {
        warn(format!("rules or groups still name {name}; a new user of that name would get those rights"));
    }
    if config.users.values().all(Vec::is_empty) {
        warn("no user has a key now, so any key left in an authorized_keys file counts as the Unix account");
    }
    Ok(say(format!("removed {name}; if you keep an authorized_keys file, write it again"))?)
}

fn list(config: &Config, as_json: bool) -> Result<()> {
    let users = config.users.iter().map(|(name, keys)| {
        (name, keys.iter().map(|key| key.fingerprint(HashAlg::Sha256).to_string()).collect::<Vec<_>>())
    });
    if as_json {
        return Ok(output::json(&users.map(|(name, keys)| json!({"name": name, "keys": keys})).collect::<Vec<_>>())?);
    }
    for (name, keys) in users {
        say(format!("{name}  {}", keys.join(" ")))?;
    }
    Ok(())
}
