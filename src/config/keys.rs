//! SSH public keys, in the forms that people hand to an administrator.
//!
//! No error repeats its input, which may be a private key.

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ssh_key::{Algorithm, PublicKey};

/// One key in OpenSSH's form, without its comment.
pub fn parse_line(line: &str) -> Result<PublicKey> {
    refuse_private(line)?;
    let words: Vec<_> = line.split_whitespace().take(2).collect();
    known(PublicKey::from_openssh(&words.join(" ")).ok())
        .context("this is not a whole SSH public key, which is one line such as 'ssh-ed25519 AAAA...'")
}

/// The keys of a file: OpenSSH lines, or the RFC 4716 blocks that PuTTY saves.
pub fn parse_file(text: &str) -> Result<Vec<PublicKey>> {
    refuse_private(text)?;
    let mut keys = Vec::new();
    let mut lines = text.lines().map(str::trim).zip(1..);
    while let Some((line, number)) = lines.next() {
        let key = match line {
            _ if line.is_empty() || line.starts_with('#') => continue,
            "---- BEGIN SSH2 PUBLIC KEY ----" => parse_block(lines.by_ref().map(|(line, _)| line)),
            _ => parse_line(line),
        };
        keys.push(key.with_context(|| format!("line {number}"))?);
    }
    ensure!(!keys.is_empty(), "it holds no key");
    Ok(keys)
}

pub fn to_line(key: &PublicKey) -> String {
    key.to_openssh().expect("a key that was decoded can be encoded")
}

fn parse_block<'a>(lines: impl Iterator<Item = &'a str>) -> Result<PublicKey> {
    let mut body = String::new();
    let mut header_goes_on = false;
    for line in lines {
        if line == "---- END SSH2 PUBLIC KEY ----" {
            let key = BASE64_STANDARD.decode(body).ok().and_then(|bytes| PublicKey::from_bytes(&bytes).ok());
            return known(key).context("the key in this block is damaged");
        } else if header_goes_on || line.contains(':') {
            header_goes_on = line.ends_with('\\');
        } else {
            body.push_str(line);
        }
    }
    bail!("this block has no END line")
}

/// An unknown algorithm's name is free text, which must not reach an authorized_keys line.
fn known(key: Option<PublicKey>) -> Option<PublicKey> {
    key.filter(|key| !matches!(key.algorithm(), Algorithm::Other(_)) && !key.key_data().is_certificate())
}

fn refuse_private(text: &str) -> Result<()> {
    let private = ["PRIVATE KEY--", "PRIVATE KEY --", "PuTTY-User-Key-File"].iter().any(|mark| text.contains(mark));
    ensure!(!private, "this is a private key; keep it secret and give the public one, whose name ends in .pub");
    Ok(())
}
