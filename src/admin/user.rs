//! `user add`, `user remove`, `user rename` and `user list`.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use ssh_key::PublicKey;

use super::access::check_spelling;
use super::change::{audited, config_file};
use super::output::{self, say, warn};
use super::{authorized_keys, user_locks};
use crate::access;
use crate::config::key_file::{self, KeyFile};
use crate::config::keys::fingerprint;
use crate::config::{Config, RetiredNames, changes, edit, encoding, values};
use crate::text::{count, quoted, suggestion};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a user, or more keys to a user
    Add {
        /// The name that rules use and locks show
        name: String,
        /// One or more public keys, in OpenSSH's or PuTTY's format; - for standard input; none for a script's user
        keyfile: Option<PathBuf>,
    },
    /// Remove a user and their keys, or one key
    Remove {
        /// The user's name
        name: String,
        /// Remove only this key, as 'user list' shows it
        #[arg(long, value_name = "FINGERPRINT")]
        key: Option<String>,
        /// Also take them out of all groups and rules, and release their locks
        #[arg(long, conflicts_with = "key")]
        purge: bool,
    },
    /// Rename a user; their keys, groups, rules and locks follow
    Rename { old: String, new: String },
    /// List the users and the fingerprints and comments of their keys
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub fn run(command: Command, config: &Config) -> Result<()> {
    match command {
        Command::Add { name, keyfile } => {
            let name = values::name(&name)?;
            let given = keyfile.as_deref().map(read_keys).transpose().map(Option::unwrap_or_default);
            let keys: Vec<String> = given.iter().flat_map(|given| &given.keys).map(fingerprint).collect();
            audited(config, "user-add", None, json!({"name": name, "keys": keys}), || add(config, &name, given?))
        }
        Command::Remove { name, key: Some(key), .. } => {
            audited(config, "key-remove", None, json!({"name": name, "key": key}), || remove_key(config, &name, &key))
        }
        Command::Remove { name, purge: purges, .. } => {
            let fields = json!({"name": name, "keys": fingerprints(keys_of(config, &name))});
            match purges {
                true => audited(config, "user-purge", None, fields, || purge(config, &name)),
                false => audited(config, "user-remove", None, fields, || remove(config, &name)),
            }
        }
        Command::Rename { old, new } => {
            let new = values::name(&new)?;
            audited(config, "user-rename", None, json!({"name": old, "to": new}), || rename(config, &old, &new))
        }
        Command::List { json } => list(config, json),
    }
}

fn add(before: &Config, name: &str, given: KeyFile) -> Result<()> {
    let file = config_file(before)?;
    let was_removed = access::was_removed(before, name)?;
    let config = edit::rewrite(file, |config, text| {
        let mut new: Vec<PublicKey> = Vec::new();
        for key in given.keys {
            match config.owner_of(&key) {
                Some(owner) if owner != name => bail!("this key belongs to {owner} already"),
                None if new.iter().all(|other| other.key_data() != key.key_data()) => new.push(key),
                _ => {}
            }
        }
        prepare_reuse(config, name)?;
        for key in new.iter().map(fingerprint) {
            if let Some(remark) = RetiredNames::of_users(config)?.remarks(&key).next() {
                warn(format!(
                    "{key} was removed earlier, as {remark}; if it was lost or stolen, run 'git-lfs-host user remove \
                     {name} --key {key}'"
                ));
                retire(config, &key, "added again")?;
            }
        }
        let is_unchanged = new.is_empty() && config.users.contains_key(name);
        Ok(if is_unchanged { text.to_owned() } else { changes::with_user(text, name, &new) })
    })?;
    authorized_keys::follow_change(&config);
    if !given.dropped_options.is_empty() {
        let options = Vec::from_iter(given.dropped_options).join(", ");
        warn(format!("dropped the authorized_keys options ({options}); the rules decide what {name} may do"));
    }
    if !before.users.contains_key(name) {
        warn_of_inheritance(&config, name, was_removed);
    }
    say(format!("{name} has {}", count(config.users[name].len(), "key")))
}

/// Removing and adding a user is also a way to change their keys, so the new one keeps what names them.
fn warn_of_inheritance(config: &Config, name: &str, was_removed: bool) {
    let advice = format!("if this is another person, run 'git-lfs-host user remove {name} --purge' and add them again");
    if config.names_with_rights().any(|named| named == name) {
        if was_removed {
            warn(format!("{name} inherits the rules and groups of a removed user of that name; {advice}"));
        } else {
            warn(format!("rules or groups name {name} already, so the new user has those rights"));
        }
    }
    for (repo, locks) in user_locks::count_by_repository(config, name) {
        warn(format!("{name} inherits {} in {repo} from an earlier user of that name; {advice}", count(locks, "lock")));
    }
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

fn no_such_user(config: &Config, name: &str) -> anyhow::Error {
    let others = config.known_names().into_iter().filter(|known| *known != name);
    anyhow::anyhow!("there is no user {}{}", quoted(name), suggestion(name, others))
}

/// Makes sure that somebody may be using the name now. With certificates that can be any name, but one that is close to
/// a known name is more likely a mistake, which would leave the person who was meant with all their access.
fn check_current(config: &Config, name: &str) -> Result<()> {
    ensure!(
        !access::was_removed(config, name)?,
        "there is no user {} any more; that name was removed or renamed already",
        quoted(name)
    );
    if config.known_names().contains(name) {
        return Ok(());
    }
    ensure!(config.principals && values::name(name).is_ok(), no_such_user(config, name));
    check_spelling(config, name)
}

/// This comes before the change of the configuration, so that a crash in between leaves no token working.
fn retire(config: &Config, name: &str, remark: &str) -> Result<()> {
    RetiredNames::of_users(config)?.add(name, remark, config_file(config)?)
}

/// A token that was fetched while the earlier user of the name was being removed has the name's newest generation.
fn prepare_reuse(config: &Config, name: &str) -> Result<()> {
    if access::was_removed(config, name)? { retire(config, name, "given to a new user") } else { Ok(()) }
}

fn keys_of<'a>(config: &'a Config, name: &str) -> &'a [PublicKey] {
    config.users.get(name).map_or(&[], Vec::as_slice)
}

fn fingerprints(keys: &[PublicKey]) -> Vec<String> {
    keys.iter().map(fingerprint).collect()
}

/// Returns the new configuration.
fn remove_and(before: &Config, name: &str, also: impl FnOnce(Vec<u8>) -> Result<Vec<u8>>) -> Result<Config> {
    authorized_keys::prepare_change(before, keys_of(before, name));
    let after = edit::rewrite(config_file(before)?, |config, text| {
        retire(config, name, "removed")?;
        also(changes::without_user(text, name)?)
    })?;
    authorized_keys::follow_change(&after);
    if before.has_keys() && !after.has_keys() && !after.principals {
        warn("no user has a key now, so git-lfs-shell lets nobody in with one");
    }
    Ok(after)
}

fn remove(config: &Config, name: &str) -> Result<()> {
    check_current(config, name)?;
    if remove_and(config, name, Ok)?.known_names().contains(name) {
        warn(format!(
            "rules or groups still name {name}; a new user of that name would get those rights, unless you add --purge"
        ));
    }
    say(format!("removed {name}"))
}

/// This also works for a user who was removed earlier.
fn purge(config: &Config, name: &str) -> Result<()> {
    if !access::was_removed(config, name)? {
        check_current(config, name)?;
    }
    let after = remove_and(config, name, |text| changes::with_references_replaced(&text, name, None))?;
    let released = user_locks::hand_over(&after, name, None)?;
    say(format!("removed {name} from all groups and rules, and released {}", count(released, "lock")))
}

fn remove_key(before: &Config, name: &str, wanted: &str) -> Result<()> {
    let keys = before.users.get(name).ok_or_else(|| no_such_user(before, name))?;
    let wanted = format!("SHA256:{}", wanted.trim_start_matches("SHA256:"));
    let remark = format!("a key of {name}");
    let Some(key) = keys.iter().find(|key| fingerprint(key) == wanted) else {
        let was_removed = RetiredNames::of_users(before)?.remarks(&wanted).any(|found| found == remark);
        ensure!(!was_removed, "{name} has no key {} any more; it was removed already", quoted(&wanted));
        ensure!(!keys.is_empty(), "{name} has no keys");
        bail!("{name} has no key {}, only: {}", quoted(&wanted), fingerprints(keys).join(", "));
    };
    authorized_keys::prepare_change(before, std::slice::from_ref(key));
    let after = edit::rewrite(config_file(before)?, |config, text| {
        // The user's own name stays in use.
        retire(config, &wanted, &remark)?;
        changes::without_key(text, key)
    })?;
    authorized_keys::follow_change(&after);
    say(format!("removed {wanted}; {name} has {}", count(keys_of(&after, name).len(), "key")))
}

/// The locks follow last. If that is interrupted, the same command finds its own remark and finishes the work.
fn rename(before: &Config, old: &str, new: &str) -> Result<()> {
    let remark = format!("{}{new}", RetiredNames::RENAMED_TO);
    let is_half_done =
        access::was_removed(before, old)? && RetiredNames::of_users(before)?.remarks(old).last() == Some(&remark);
    if !is_half_done || before.known_names().contains(old) {
        if !is_half_done {
            check_current(before, old)?;
        }
        if let Some((repo, _)) = user_locks::count_by_repository(before, new).first() {
            bail!("an earlier user named {new} has locks in {repo}; release them first");
        }
        authorized_keys::prepare_change(before, keys_of(before, old));
        edit::rewrite(config_file(before)?, |config, text| {
            ensure!(!config.known_names().contains(new), "a user, rule or group names {new} already");
            prepare_reuse(config, new)?;
            retire(config, old, &remark)?;
            let text = changes::with_references_replaced(text, old, Some(new))?;
            // Without a section, a name that was once removed would stay refused.
            if config.users.contains_key(old) {
                changes::with_sections_renamed(&text, "user", old, new)
            } else {
                Ok(changes::with_user(&text, new, &[]))
            }
        })?;
    }
    let after = Config::load(before.file.as_deref())?;
    authorized_keys::follow_change(&after);
    let moved =
        user_locks::hand_over(&after, old, Some(new)).context("not all locks have followed; run the command again")?;
    say(format!("renamed {old} to {new}, with {}", count(moved, "lock")))
}

fn list(config: &Config, as_json: bool) -> Result<()> {
    if as_json {
        let users = config.users.iter().map(|(name, keys)| {
            let comments: Vec<_> = keys.iter().map(|key| key.comment().as_str_lossy()).collect();
            json!({"name": name, "keys": fingerprints(keys), "comments": comments})
        });
        return output::json(&users.collect::<Vec<_>>());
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
