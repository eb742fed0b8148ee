//! The user whose key or certificate sshd has accepted, as `ExposeAuthInfo yes` tells.

use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use ssh_key::{Certificate, PublicKey};

use crate::accounts;
use crate::config::{Config, RetiredNames, keys, values};
use crate::sys;
use crate::text::quoted;

/// The user that sshd has let in.
pub struct Login {
    pub name: String,
    /// The fingerprint of the key, if the configuration lists it as this user's.
    pub key: Option<String>,
}

impl Login {
    pub fn with_fingerprint(config: &Config, fingerprint: &str) -> Result<Self> {
        let owner = config.users.iter().find(|(_, own)| own.iter().any(|key| keys::fingerprint(key) == fingerprint));
        let (name, _) = owner.ok_or_else(|| unknown_key(fingerprint))?;
        Ok(Self { name: name.clone(), key: Some(fingerprint.to_owned()) })
    }

    /// A certificate must not bring back a key that `user remove --key` has taken away.
    fn with_certificate(config: &Config, certificate: &Certificate) -> Result<Self> {
        let name = principal(certificate)?;
        let key = PublicKey::from(certificate.public_key().clone());
        let (fingerprint, owner) = (keys::fingerprint(&key), config.owner_of(&key));
        let was_removed = owner.is_none() && RetiredNames::of_users(config)?.generation(&fingerprint) > 0;
        ensure!(!was_removed, "the key {fingerprint} was removed here; ask for a certificate for a new key");
        Ok(Self { key: (owner == Some(&name)).then_some(fingerprint), name })
    }
}

/// `None` stands for the Unix account.
pub fn user(config: &Config) -> Result<Option<Login>> {
    // A host that has had users stays shared, so removing the last key does not open the account to leftover ones.
    let is_shared = config.has_keys() || config.principals || !RetiredNames::of_users(config)?.is_empty();
    if !is_shared {
        return Ok(None);
    }
    let Some(file) = env::var_os("SSH_USER_AUTH") else {
        // Otherwise one forgotten line would make everyone on a shared account its owner.
        let is_forced = ["SSH_CONNECTION", "SSH_ORIGINAL_COMMAND"].iter().all(|name| env::var_os(name).is_some());
        ensure!(!is_forced, "the server cannot tell whose key this is; its sshd needs 'ExposeAuthInfo yes'");
        return Ok(None);
    };
    let methods = fs::read_to_string(file).context("cannot read which key sshd accepted")?;
    let mut stranger = None;
    for line in methods.lines().filter_map(|line| line.strip_prefix("publickey ")) {
        let key = match Certificate::from_openssh(line) {
            Ok(certificate) if config.principals => return Login::with_certificate(config, &certificate).map(Some),
            Ok(certificate) => PublicKey::from(certificate.public_key().clone()),
            Err(_) => keys::parse_line(line).ok().context("this kind of key is not supported")?,
        };
        match config.owner_of(&key) {
            Some(name) => return Ok(Some(Login { name: name.clone(), key: Some(keys::fingerprint(&key)) })),
            None => stranger = Some(keys::fingerprint(&key)),
        }
    }
    stranger.map_or(Ok(None), |fingerprint| Err(unknown_key(&fingerprint)))
}

fn unknown_key(fingerprint: &str) -> anyhow::Error {
    anyhow::anyhow!("the key {fingerprint} belongs to no user here; ask the administrator to add it")
}

/// sshd does not say which principal it matched, so exactly one must fit. By default it demands the Unix account's name
/// among them, which says nothing about who is calling.
fn principal(certificate: &Certificate) -> Result<String> {
    let account = accounts::name_of(sys::uid());
    let mut names: Vec<&str> = certificate.valid_principals().iter().map(String::as_str).collect();
    names.retain(|name| *name != account);
    names.sort_unstable();
    names.dedup();
    let advice = format!("ask for one whose only principal, apart from {account}, is your user name");
    match names[..] {
        [name] if values::name(name).is_ok() => Ok(name.to_owned()),
        [name] => bail!("your certificate's principal {} cannot be a user's name; {advice}", quoted(name)),
        [] => bail!("your certificate has no principal that names a user; {advice}"),
        _ => bail!("your certificate has several principals ({}); {advice}", quoted(&names.join(", "))),
    }
}
