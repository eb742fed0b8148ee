//! `authorized-keys`: lines for an authorized_keys file, or for sshd's `AuthorizedKeysCommand`.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;
use ssh_key::PublicKey;

use super::change::{audited, config_file, root_owner};
use super::output::{say, warn};
use crate::command_line::command_line;
use crate::config::{Config, key_file, keys};
use crate::text::count;
use crate::{accounts, durable, sys};

const BEGIN: &str = "# BEGIN git-lfs-host:";
const END: &str = "# END git-lfs-host";

#[derive(clap::Args)]
pub struct Args {
    /// Put the lines into the serving account's ~/.ssh/authorized_keys instead, and keep every other line there
    #[arg(long)]
    install: bool,
}

pub fn run(args: &Args, config: &Config) -> Result<()> {
    if !args.install {
        return lines(config)?.iter().try_for_each(say);
    }
    let file = account_file(config)?;
    audited(config, "authorized-keys", None, json!({"file": file.to_string_lossy()}), || {
        create_directory(&file).with_context(|| format!("cannot make the directory of {}", file.display()))?;
        rewrite(&file, config, |text, config| with_block(text, config, Block::Add))
    })?;
    say(format!("installed {} in {}", count(lines(config)?.len(), "key"), file.display()))
}

/// The lines of earlier releases name only a user, so the shell can neither refuse one key nor follow a rename. This
/// makes the lines of these keys name their key. It comes before the change, so that a crash leaves no key working.
pub fn prepare_change(config: &Config, keys: &[PublicKey]) {
    let with_key_option = |line: &[u8]| {
        let key = key_of(line).filter(|key| is_among(key, keys))?;
        let command = shell_command(line).filter(|command| !command.contains(" --key"))?;
        let user_option = command.contains(" --user").then_some(b" --user")?;
        let (start, rest) = line.split_at(line.windows(user_option.len()).position(|bytes| bytes == user_option)?);
        Some([start, b" --key ", keys::fingerprint(&key).as_bytes(), rest].concat())
    };
    rewrite_if_present(config, |text, _| {
        Ok(split_lines(text).flat_map(|line| with_key_option(line).unwrap_or_else(|| line.to_owned())).collect())
    });
}

/// Follows a change of users by updating our block, if there is one.
pub fn follow_change(config: &Config) {
    rewrite_if_present(config, |text, config| with_block(text, config, Block::OnlyUpdate));
}

fn rewrite_if_present(config: &Config, change: impl FnOnce(&[u8], &Config) -> Result<Vec<u8>>) {
    let Some(file) = account_file(config).ok().filter(|file| file.exists()) else { return };
    if let Err(error) = rewrite(&file, config, change) {
        warn(format!("{error:#}; if sshd uses that file, fix this and run 'git-lfs-host authorized-keys --install'"));
    }
}

/// Each line names its key, so that the shell refuses it as soon as the configuration no longer has that key.
fn lines(config: &Config) -> Result<Vec<String>> {
    let shell = command_line("git-lfs-shell", config.file.as_deref())?;
    let mut lines = Vec::new();
    for (name, user_keys) in &config.users {
        for key in user_keys {
            let command = format!("{shell} --key {} --user {name}", keys::fingerprint(key));
            lines.push(format!("restrict,command=\"{command}\" {} {name}", keys::to_line(key)));
        }
    }
    Ok(lines)
}

/// For root, the serving account is the owner of `host.root`.
fn account_file(config: &Config) -> Result<PathBuf> {
    let owner = root_owner(config).filter(|&owner| sys::is_root() && owner != 0);
    let home = owner.map_or_else(sys::home, accounts::home_of);
    Ok(home.context("the serving account has no home directory")?.join(".ssh/authorized_keys"))
}

fn create_directory(file: &Path) -> io::Result<()> {
    let mut ancestors = file.ancestors().skip(1);
    if let (Some(directory), Some(home)) = (ancestors.next(), ancestors.next())
        && !directory.exists()
    {
        fs::DirBuilder::new().mode(0o700).create(directory)?;
        sys::give_tree(directory, &fs::metadata(home)?)?;
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Block {
    Add,
    OnlyUpdate,
}

fn rewrite(file: &Path, config: &Config, change: impl FnOnce(&[u8], &Config) -> Result<Vec<u8>>) -> Result<()> {
    let failed = || format!("cannot change {}", file.display());
    let target = fs::canonicalize(file).unwrap_or_else(|_| file.to_owned());
    let directory = File::open(target.parent().unwrap_or(&target)).with_context(failed)?;
    directory.lock().with_context(failed)?;
    // Under the lock, the newest configuration is the one that gets written.
    let config = Config::load(Some(config_file(config)?))?;
    let old = match fs::read(&target) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        old => old.with_context(failed)?,
    };
    let new = change(&old, &config).with_context(failed)?;
    if new == old {
        return Ok(());
    }
    let (like, mode) = match fs::metadata(&target) {
        Ok(file) => (file.clone(), file.mode()),
        Err(_) => (directory.metadata().with_context(failed)?, 0o600),
    };
    durable::write_as(&target, &new, mode, Some(&like)).with_context(failed)
}

fn with_block(text: &[u8], config: &Config, block: Block) -> Result<Vec<u8>> {
    // One account may serve several configurations, each with a block of its own.
    let begin = format!("{BEGIN} written from {}; changes here are lost", config_file(config)?.display());
    let all: Vec<&[u8]> = split_lines(text).collect();
    let (before, after) = match all.iter().position(|line| line.trim_ascii() == begin.as_bytes()) {
        Some(start) => (&all[..start], lines_after_block(&all[start + 1..])?),
        None if block == Block::Add => (&all[..], &[][..]),
        None => return Ok(text.to_owned()),
    };
    let foreign_keys = |lines: &[&[u8]]| -> Vec<PublicKey> {
        lines.iter().filter(|line| shell_command(line).is_none()).filter_map(|line| key_of(line)).collect()
    };
    let (earlier_keys, later_keys) = (foreign_keys(before), foreign_keys(after));
    for user in earlier_keys.iter().chain(&later_keys).filter_map(|key| config.owner_of(key)) {
        warn(format!(
            "a line outside our block has a key of {user}'s, so that key logs in as the line says, not as {user}"
        ));
    }
    // sshd takes the first line that has a key, so one of ours could take the administrator's shell away.
    let mut own_lines = lines(config)?;
    own_lines.retain(|line| !key_of(line.as_bytes()).is_some_and(|key| is_among(&key, &later_keys)));

    let mut new = before.concat();
    if !new.is_empty() && !new.ends_with(b"\n") {
        new.push(b'\n');
    }
    for line in [begin].into_iter().chain(own_lines).chain([END.to_owned()]) {
        new.extend(format!("{line}\n").bytes());
    }
    new.extend(after.concat());
    Ok(new)
}

/// `lines` begin just inside our block.
fn lines_after_block<'a>(lines: &'a [&'a [u8]]) -> Result<&'a [&'a [u8]]> {
    // The end of a later block is not ours.
    let mut candidates = lines.iter().take_while(|line| !line.trim_ascii().starts_with(BEGIN.as_bytes()));
    let end = candidates.position(|line| line.trim_ascii() == END.as_bytes());
    let end = end.with_context(|| format!("our block has lost its last line, '{END}'; put that back"))?;
    Ok(&lines[end + 1..])
}

fn split_lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
}

fn is_among(key: &PublicKey, others: &[PublicKey]) -> bool {
    others.iter().any(|other| other.key_data() == key.key_data())
}

/// The line's `command=` option, if that starts `git-lfs-shell`.
fn shell_command(line: &[u8]) -> Option<String> {
    let line = String::from_utf8_lossy(line);
    let (options, _) = key_file::split_options(line.trim());
    options.iter().find(|option| option.contains("git-lfs-shell")).map(ToString::to_string)
}

fn key_of(line: &[u8]) -> Option<PublicKey> {
    let line = String::from_utf8_lossy(line);
    let line = Some(line.trim()).filter(|line| !line.starts_with('#'))?;
    keys::parse_line(line).or_else(|_| keys::parse_line(key_file::split_options(line).1)).ok()
}
