//! Files of SSH public keys, in the forms that people hand to an administrator.
//!
//! No error repeats its input, which may be a private key.

use std::collections::{BTreeSet, VecDeque};

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ssh_key::PublicKey;

use super::keys;

/// Options of authorized_keys that limit who can log in with the key, so they must not be dropped.
const LIMITING_OPTIONS: [&str; 5] = ["from", "expiry-time", "cert-authority", "principals", "verify-required"];

/// The other options, without the `no-` that some may have in front.
const OTHER_OPTIONS: [&str; 12] = [
    "agent-forwarding",
    "command",
    "environment",
    "permitlisten",
    "permitopen",
    "port-forwarding",
    "pty",
    "restrict",
    "touch-required",
    "tunnel",
    "user-rc",
    "x11-forwarding",
];

/// sshd takes RSA keys of up to 16,384 bits, which are shorter than this in base64.
const MAX_KEY_LENGTH: usize = 4096;

/// The public keys in one file.
#[derive(Default)]
pub struct KeyFile {
    pub keys: Vec<PublicKey>,
    /// The names of the authorized_keys options that stood before the keys.
    pub dropped_options: BTreeSet<String>,
}

/// The lines that are still to be read, with their numbers.
type Lines<'a> = VecDeque<(&'a str, usize)>;

/// Reads OpenSSH lines, which may be wrapped or have options, and the RFC 4716 blocks that PuTTY saves.
pub fn parse(text: &str) -> Result<KeyFile> {
    keys::refuse_private(text)?;
    let mut file = KeyFile::default();
    // A reply to a mail has > before each line, and joined files can have a byte-order mark there.
    let is_margin = |c: char| c.is_whitespace() || matches!(c, '>' | '\u{feff}');
    let mut lines: Lines = text.lines().map(|line| line.trim_start_matches(is_margin).trim_end()).zip(1..).collect();
    while let Some((line, number)) = lines.pop_front() {
        let key = match line {
            _ if line.is_empty() || line.starts_with('#') => continue,
            "---- BEGIN SSH2 PUBLIC KEY ----" => parse_block(&mut lines),
            _ => drop_options(line, &mut file.dropped_options).and_then(|line| parse_wrapped(line, &mut lines)),
        };
        file.keys.push(key.with_context(|| format!("line {number}"))?);
    }
    ensure!(!file.keys.is_empty(), "it holds no key");
    Ok(file)
}

/// Splits an authorized_keys line into its options and the rest, which starts with the key's type.
pub fn split_options(line: &str) -> (Vec<&str>, &str) {
    let mut options = Vec::new();
    if line.split_whitespace().next().is_some_and(is_key_type) {
        return (options, line);
    }
    let (mut start, mut in_quotes, mut previous) = (0, false, ' ');
    for (at, c) in line.char_indices() {
        if c == '"' && previous != '\\' {
            in_quotes = !in_quotes;
        } else if !in_quotes && c == ',' {
            options.push(&line[start..at]);
            start = at + 1;
        } else if !in_quotes && c.is_whitespace() {
            options.push(&line[start..at]);
            return (options, line[at..].trim_start());
        }
        previous = c;
    }
    options.push(&line[start..]);
    (options, "")
}

fn is_key_type(word: &str) -> bool {
    ["ssh-", "ecdsa-", "sk-"].iter().any(|prefix| word.starts_with(prefix))
}

/// The option's name in lower case, if sshd knows it.
fn option_name(option: &str) -> Option<String> {
    let name = option.split('=').next()?.to_ascii_lowercase();
    // Without a value, these are ordinary words, as in a comment that says "from my laptop".
    if !option.contains('=') && ["from", "command", "environment", "tunnel", "principals"].contains(&&*name) {
        return None;
    }
    let is_known = LIMITING_OPTIONS.contains(&&*name) || OTHER_OPTIONS.contains(&name.trim_start_matches("no-"));
    is_known.then_some(name)
}

/// Returns the line from the key's type on.
fn drop_options<'a>(line: &'a str, dropped: &mut BTreeSet<String>) -> Result<&'a str> {
    ensure!(!line.starts_with("-----BEGIN"), "this is PEM, not an SSH public key; see -i and -m in 'man ssh-keygen'");
    let (options, rest) = split_options(line);
    let has_key = rest.split_whitespace().next().is_some_and(is_key_type);
    for option in options {
        let Some(name) = option_name(option) else {
            ensure!(
                !line.split_whitespace().any(is_key_type),
                "the text before the key is not a list of authorized_keys options; remove it"
            );
            bail!("this is not a whole SSH public key, which starts with its type, as in 'ssh-ed25519 AAAA...'");
        };
        ensure!(
            !LIMITING_OPTIONS.contains(&&*name),
            "the option '{name}' cannot be kept, and without it the key would give more access; \
             remove the option if you mean that"
        );
        dropped.insert(name);
    }
    ensure!(has_key, "no key follows these authorized_keys options; put the options and the key on one line");
    Ok(rest)
}

/// Reads the key that starts in `first`, and takes as many more lines as it needs.
fn parse_wrapped<'a>(first: &'a str, lines: &mut Lines<'a>) -> Result<PublicKey> {
    let mut words = first.split_whitespace();
    let kind = words.next().unwrap_or_default();
    keys::refuse_certificate(kind)?;
    let mut data = String::new();
    while data.len() < MAX_KEY_LENGTH {
        let Some(word) = words.next() else {
            let Some((line, _)) = lines.pop_front() else { break };
            words = line.split_whitespace();
            continue;
        };
        data.push_str(word);
        if let Ok(key) = keys::parse_line(&format!("{kind} {data}")) {
            let wrapped_comment = lines.pop_front_if(|(line, _)| is_rest_of_comment(line)).map_or("", |(line, _)| line);
            let key = keys::with_comment(key, words.chain(wrapped_comment.split_whitespace()));
            ensure!(!keys::has_key_in_comment(&key), "a second key follows the first; give each a line of its own");
            return Ok(key);
        }
    }
    bail!("this is not a whole SSH public key: it is cut short, altered, or of an unknown type")
}

/// Whether the line after a key is plain words, and not some part of another key or of its options.
fn is_rest_of_comment(line: &str) -> bool {
    const LONGEST_WORD: usize = 60;
    let is_plain = |word: &str| {
        let has_option = word.split(',').any(|part| option_name(part).is_some());
        !has_option && !is_key_type(word) && !word.contains("AAAA") && word.len() <= LONGEST_WORD
    };
    !line.starts_with(['#', '-']) && line.split_whitespace().all(is_plain)
}

fn parse_block(lines: &mut Lines) -> Result<PublicKey> {
    let (mut body, mut comment) = (String::new(), String::new());
    while let Some((line, _)) = lines.pop_front() {
        if line == "---- END SSH2 PUBLIC KEY ----" {
            let key = BASE64_STANDARD.decode(body).ok().and_then(|bytes| PublicKey::from_bytes(&bytes).ok());
            let key =
                keys::known(key).context("the key in this block is corrupt, or of a type that is not supported")?;
            let unquoted = comment.trim().strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
            return Ok(keys::with_comment(key, unquoted.unwrap_or(&comment).split_whitespace()));
        }
        let Some((tag, value)) = line.split_once(':') else {
            body.push_str(line);
            continue;
        };
        let mut value = value.to_owned();
        while value.ends_with('\\') {
            value.pop();
            value.push_str(lines.pop_front().map_or("", |(line, _)| line));
        }
        if tag.eq_ignore_ascii_case("comment") {
            comment = value;
        }
    }
    bail!("this block has no END line")
}
