//! One SSH public key on one line, as the configuration and sshd have it.
//!
//! No error repeats its input, which may be a private key.

use anyhow::{Context, Result, ensure};
use ssh_key::{Algorithm, HashAlg, PublicKey};

/// One key in OpenSSH's form, with its comment. Compare keys by `key_data`, which leaves the comment out.
pub fn parse_line(line: &str) -> Result<PublicKey> {
    refuse_private(line)?;
    let mut words = line.split_whitespace();
    let (kind, data) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    refuse_certificate(kind)?;
    let key = known(PublicKey::from_openssh(&format!("{kind} {data}")).ok())
        .context("this is not a whole SSH public key, which is one line such as 'ssh-ed25519 AAAA...'")?;
    Ok(with_comment(key, words))
}

/// Gives the key a comment that fits on one line.
pub fn with_comment<'a>(mut key: PublicKey, words: impl Iterator<Item = &'a str>) -> PublicKey {
    key.set_comment(words.collect::<Vec<_>>().join(" ").replace(char::is_control, ""));
    key
}

/// As after `cat` of two files, the first of which has no newline at its end.
pub fn has_key_in_comment(key: &PublicKey) -> bool {
    const SHORTEST_KEY: usize = 68;
    key.comment().as_str_lossy().split(' ').any(|word| word.starts_with("AAAA") && word.len() >= SHORTEST_KEY)
}

/// The key's type and data, without its comment.
pub fn to_line(key: &PublicKey) -> String {
    PublicKey::from(key.key_data().clone()).to_openssh().expect("a key that was decoded can be encoded")
}

/// As `ssh-keygen -l` shows it.
pub fn fingerprint(key: &PublicKey) -> String {
    key.fingerprint(HashAlg::Sha256).to_string()
}

/// An unknown algorithm's name is free text, which must not reach an authorized_keys line.
pub fn known(key: Option<PublicKey>) -> Option<PublicKey> {
    key.filter(|key| !matches!(key.algorithm(), Algorithm::Other(_)) && !key.key_data().is_certificate())
}

pub fn refuse_certificate(kind: &str) -> Result<()> {
    ensure!(!kind.ends_with("-cert-v01@openssh.com"), "this is a certificate; give the public key that it certifies");
    Ok(())
}

pub fn refuse_private(text: &str) -> Result<()> {
    let private = ["PRIVATE KEY--", "PRIVATE KEY --", "PuTTY-User-Key-File"].iter().any(|mark| text.contains(mark));
    ensure!(!private, "this is a private key; keep it secret and give the public one, whose name ends in .pub");
    Ok(())
}
