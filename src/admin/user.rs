//! `user add`, `user remove` and `user list`.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use ssh_key::{HashAlg, PublicKey};

use super::output::{self, say, warn};
use crate::config::key_file::{self, KeyFile};
use crate::config::{Config, edit, encoding, values};
use crate::text::{count, quoted};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a user, or more keys to a user
    Add {
        /// The name that rules use and locks show
        name: String,
        /// One or more public keys, in OpenSSH's or PuTTY's format; - for standard input
        keyfile: PathBuf,
    },
    /// Remove a user and their keys; their locks stay
    Remove {
        /// The user's name
        name: String,
    },
    /// List the users and the fingerprints and comments of their keys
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
    let given = read_keys(keyfile)?;
    let config = edit::rewrite(file, |config, text| {
        let mut new: Vec<PublicKey> = Vec::new();
        for key in given.keys {
            match config.owner_of(&key) {
                Some(owner) if owner != name => bail!("this key belongs to {owner} already"),
                None if new.iter().all(|other| other.key_data() != key.key_data()) => new.push(key),
                _ => {}
            }
        }
        Ok(if new.is_empty() { text.to_owned() } else { edit::with_user(text, name, &new) })
    })?;
    if !given.dropped_options.is_empty() {
        let options = Vec::from_iter(given.dropped_options).join(", ");
        warn(format!("dropped the authorized_keys options ({options}); the rules decide what {name} may do"));
    }
    Ok(say(format!("{name} has {}", count(config.users[name].len(), "key")))?)
}

fn read_keys(keyfile: &Path) -> Result<KeyFile> {
    let (text, source) = if keyfile == "-" {
        let mut bytes = Vec::new();
        let text = io::stdin().read_to_end(&mut bytes).map_err(Into::into).and_then(|_| encoding::decode(&bytes));
        (text.context("cannot read standard input")?, "standard input".to_owned())
    } else {
        (encoding::read(keyfile)?, keyfile.display().to_string())
    };
    key_file::parse(&String::from_utf8_lossy(&text)).context(source)
}

fn remove(file: &Path, name: &str) -> Result<()> {
    let config = edit::rewrite(file, |config, text| {
        ensure!(config.users.contains_key(name), "there is no user {}", quoted(name));
        edit::without_user(text, name)
    })?;
    if config.names_with_rights().any(|named| named == name) {
        warn(format!("rules or groups still name {name}; a new user of that name would get those rights"));
    }
    if !config.has_keys() {
        warn("no user has a key now, so any key left in an authorized_keys file counts as the Unix account");
    }
    Ok(say(format!("removed {name}; if you keep an authorized_keys file, write it again"))?)
}

fn list(config: &Config, as_json: bool) -> Result<()> {
    let fingerprint = |key: &PublicKey| key.fingerprint(HashAlg::Sha256).to_string();
    if as_json {
        let users = config.users.iter().map(|(name, keys)| {
            let comments: Vec<_> = keys.iter().map(|key| key.comment().as_str_lossy()).collect();
            json!({"name": name, "keys": keys.iter().map(fingerprint).collect::<Vec<_>>(), "comments": comments})
        });
        return Ok(output::json(&users.collect::<Vec<_>>())?);
    }
    let describe = |key: &PublicKey| match key.comment().as_str_lossy() {
        "" => fingerprint(key),
        comment => format!("{} ({comment})", fingerprint(key)),
    };
    for (name, keys) in &config.users {
        say(format!("{name}  {}", keys.iter().map(describe).collect::<Vec<_>>().join(" ")))?;
    }
    Ok(())
}
