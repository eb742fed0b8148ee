//! Where sshd gets the users' keys: its `AuthorizedKeysCommand`, and the account's authorized_keys files.

use std::fs;
use std::path::{Path, PathBuf};

use ssh_key::PublicKey;

use super::account::{Account, RUN};
use super::findings::Findings;
use super::safe_path::{self, Verdict};
use super::sshd::Settings;
use crate::accounts;
use crate::config::{Config, key_file, keys};

const SUBJECT: &str = "keys";
const WRITE_AGAIN: &str = "run 'git-lfs-host authorized-keys --install'";

pub fn check(config: &Config, account: &Account, settings: &Settings, findings: &mut Findings) {
    check_command(settings, findings);
    let home = accounts::home_of(account.uid);
    let mut our_lines = Vec::new();
    for file in key_files(settings, account, home.as_deref()) {
        let text = match fs::read(&file) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
            Err(error) => {
                findings.note(SUBJECT, format!("{} was not checked: {error}", file.display()), "run doctor as root");
                continue;
            }
        };
        let lines: Vec<_> = text.lines().zip(1..).filter_map(|(line, number)| Line::parse(line, number)).collect();
        if !lines.is_empty() && settings.get("strictmodes") == "yes" {
            check_modes(&file, account, home.as_deref(), findings);
        }
        let (ours, others): (Vec<_>, Vec<_>) = lines.into_iter().partition(|line| line.uses(config));
        if let Some(other) = others.first().and_then(|line| line.config_file.as_ref()) {
            let message = format!("{} has lines for another configuration, which were not checked", file.display());
            findings.note(SUBJECT, message, format!("run doctor with --config {}", other.display()));
        }
        // A ForceCommand overrides these lines' commands, and refuses a key that belongs to no user.
        let is_overridden = settings.force_our_shell() && config.has_keys();
        if !is_overridden {
            ours.iter().for_each(|line| check_line(config, &file, line, findings));
            let is_gone = |line: &&Line| line.program.is_absolute() && !line.program.exists();
            if let Some(Line { number, program, .. }) = ours.iter().find(is_gone) {
                let message = format!("{}, line {number} starts {}, which is gone", file.display(), program.display());
                findings.fault(SUBJECT, message, format!("correct that path, or {WRITE_AGAIN}"));
            }
        }
        our_lines.extend(ours);
    }
    if settings.get("authorizedkeyscommand").contains("git-lfs-host") {
        return;
    }
    if our_lines.iter().any(|line| line.is_generated) {
        check_for_missing_keys(config, &our_lines, findings);
    }
    if config.has_keys() && settings.are_known() && !settings.force_our_shell() && our_lines.is_empty() {
        let fix = format!("add the block that 'git-lfs-host init' prints to sshd_config, or {WRITE_AGAIN}");
        findings.note(SUBJECT, format!("sshd does not know the users' keys for the account {}", account.name), fix);
    }
}

fn check_command(settings: &Settings, findings: &mut Findings) {
    const INSTALL: &str = "install it as root, in /usr/local/bin or /usr/bin, and name that path in sshd_config";
    let command = settings.get("authorizedkeyscommand");
    let program = match command.chars().next() {
        Some(quote @ ('"' | '\'')) => command[1..].split(quote).next(),
        _ => command.split_whitespace().next(),
    };
    let Some(program) = program.filter(|program| *program != "none").map(Path::new) else { return };
    let named = format!("the AuthorizedKeysCommand {}", program.display());
    match safe_path::judge(program, 0, None) {
        Err(error) => return findings.fault(SUBJECT, format!("sshd cannot run {named}: {error}"), INSTALL),
        Ok(Verdict::Unsafe(flaw)) => {
            let fix = flaw.fix_in_place(program).unwrap_or(INSTALL);
            return findings.fault(SUBJECT, format!("sshd refuses {named} as unsafe: {}", flaw.cause), fix);
        }
        Ok(Verdict::Depends(flaw)) => {
            findings.note(SUBJECT, format!("some builds of sshd refuse {named}: {}", flaw.cause), flaw.fix);
        }
        Ok(Verdict::Safe) => {}
    }
    let runner = settings.get("authorizedkeyscommanduser");
    // With a token such as %u, the account depends on who logs in.
    if runner.contains('%') {
        return;
    }
    match accounts::user_by_name(runner) {
        Some(user) if program.is_file() && Account::of(user.uid()).may(RUN, program) => {}
        Some(_) => findings.fault(SUBJECT, format!("{runner} cannot run {named}"), INSTALL),
        None => {
            let message = format!("the AuthorizedKeysCommandUser {runner} is not an account");
            findings.fault(SUBJECT, message, "name the serving account there");
        }
    }
}

/// The files that `AuthorizedKeysFile` names for this account.
fn key_files(settings: &Settings, account: &Account, home: Option<&Path>) -> Vec<PathBuf> {
    let patterns = match settings.get("authorizedkeysfile") {
        "" => ".ssh/authorized_keys .ssh/authorized_keys2",
        patterns => patterns,
    };
    let home = home.unwrap_or("/nonexistent".as_ref());
    let expand = |part: &str| {
        part.replace("%u", &account.name).replace("%U", &account.uid.to_string()).replace("%h", &home.to_string_lossy())
    };
    let file = |pattern: &str| home.join(pattern.split("%%").map(expand).collect::<Vec<_>>().join("%"));
    patterns.split_whitespace().filter(|pattern| *pattern != "none").map(file).collect()
}

fn check_modes(file: &Path, account: &Account, home: Option<&Path>, findings: &mut Findings) {
    let shown = file.display();
    match safe_path::judge(file, account.uid, home) {
        Ok(Verdict::Unsafe(flaw)) => {
            // A directory that all accounts share, such as /tmp, must keep its mode.
            let fix = format!("{}, or move the file if others need that access", flaw.fix);
            findings.fault(SUBJECT, format!("with StrictModes, sshd ignores {shown}: {}", flaw.cause), fix);
        }
        Ok(Verdict::Depends(flaw)) => {
            findings.note(SUBJECT, format!("some builds of sshd ignore {shown}: {}", flaw.cause), flaw.fix);
        }
        Ok(Verdict::Safe) | Err(_) => {}
    }
}

fn check_line(config: &Config, file: &Path, line: &Line, findings: &mut Findings) {
    let Some(user) = &line.user else { return };
    if config.owner_of(&line.key) == Some(user) {
        return;
    }
    let doubt = if config.users.contains_key(user) {
        format!("lets in a key that is not one of {user}'s")
    } else {
        format!("lets in {user}, who is no [user]")
    };
    let message = format!("{}, line {} {doubt}", file.display(), line.number);
    if line.is_generated {
        findings.fault(SUBJECT, message, format!("delete that line, or {WRITE_AGAIN}"));
    } else if config.has_keys() {
        // A line that was written by hand needs no [user], so this may be meant.
        findings.note(SUBJECT, message, "delete that line, unless you mean to keep it");
    }
}

fn check_for_missing_keys(config: &Config, lines: &[Line], findings: &mut Findings) {
    for (user, user_keys) in &config.users {
        for key in user_keys.iter().filter(|key| !lines.iter().any(|line| line.key.key_data() == key.key_data())) {
            let fingerprint = keys::fingerprint(key);
            findings.note(SUBJECT, format!("{user}'s key {fingerprint} is missing from authorized_keys"), WRITE_AGAIN);
        }
    }
}

/// A line of an authorized_keys file that starts `git-lfs-shell`.
struct Line {
    number: usize,
    key: PublicKey,
    program: PathBuf,
    user: Option<String>,
    config_file: Option<PathBuf>,
    /// It has the form that `git-lfs-host authorized-keys` prints.
    is_generated: bool,
}

impl Line {
    fn parse(line: &str, number: usize) -> Option<Self> {
        let line = Some(line.trim()).filter(|line| !line.starts_with('#'))?;
        let (options, rest) = key_file::split_options(line);
        let command = options.iter().find_map(|option| option.strip_prefix("command=\"")?.strip_suffix('"'))?;
        let (before, arguments) = command.split_once("git-lfs-shell")?;
        let directory = before.rsplit(if arguments.starts_with('\'') { '\'' } else { ' ' }).next()?;
        let program = format!("{directory}git-lfs-shell").into();
        let key = keys::parse_line(rest).ok()?;
        let user = flag_value(arguments, "--user");
        let is_generated = options[0] == "restrict" && user == Some(key.comment().as_str_lossy());
        let config_file = flag_value(arguments, "--config").map(PathBuf::from);
        Some(Self { number, program, user: user.map(str::to_owned), key, config_file, is_generated })
    }

    /// Whether its shell reads this configuration, as far as the line tells.
    fn uses(&self, config: &Config) -> bool {
        let Some(named) = &self.config_file else { return true };
        let resolved = |file: &PathBuf| fs::canonicalize(file).unwrap_or_else(|_| file.clone());
        config.file.as_ref().map(resolved) == Some(resolved(named))
    }
}

/// The word after a flag, which may be in single quotes.
fn flag_value<'a>(arguments: &'a str, flag: &str) -> Option<&'a str> {
    let rest = arguments.split_once(&format!(" {flag}"))?.1.trim_start_matches([' ', '=']);
    match rest.strip_prefix('\'') {
        Some(quoted) => quoted.split('\'').next(),
        None => rest.split(' ').next(),
    }
}
