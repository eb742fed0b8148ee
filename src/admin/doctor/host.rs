//! The configuration and the files that it names.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::account::{Account, READ, RUN, WRITE};
use super::findings::Findings;
use crate::access::secret;
use crate::config::{Config, RetiredNames, Storage, no_effect};

pub fn check(config: &Config, account: &Account, findings: &mut Findings) {
    const SUBJECT: &str = "configuration";
    let name = &account.name;
    let http = &config.http;
    for (key, path, rights, verb) in [
        ("the configuration", &config.file, READ, "read"),
        ("host.root", &config.root, READ | RUN, "enter"),
        ("access.command", &config.access_command, RUN, "run"),
        ("storage.credentialsFile", &config.storage.credentials_file, READ, "read"),
        ("http.tlsCert", &http.tls_cert, READ, "read"),
        ("http.tlsKey", &http.tls_key, READ, "read"),
    ] {
        if let Some(path) = path.as_ref().filter(|path| path.is_absolute() && !account.may(rights, path)) {
            let message = format!("{name} cannot {verb} {key}, {}", path.display());
            findings.fault(SUBJECT, message, format!("make sure that it exists, and let {name} {verb} it"));
        }
    }
    if let Some(audit) = config.audit.as_ref().filter(|audit| !account.may_keep(WRITE, audit)) {
        let message = format!("{name} cannot write host.audit, {}, so uploads and locks are refused", audit.display());
        findings.fault(SUBJECT, message, format!("make its directory, and give the directory and the file to {name}"));
    }
    if let Some(file) = open_to_all(&config.file, WRITE) {
        findings.fault(SUBJECT, "any account can change the configuration", format!("chmod o-w {}", file.display()));
    }
    if let Some(file) = open_to_all(&config.storage.credentials_file, READ) {
        findings.fault(SUBJECT, "any account can read the credentials for S3", format!("chmod o-r {}", file.display()));
    }
    if let Storage { url: Some(_), credentials_file: None, instance_credentials: false, .. } = config.storage {
        findings.note(SUBJECT, "sshd passes no AWS_* variables unless it is told to", "set storage.credentialsFile");
    }
    if config.decline_transfer && http.url.is_none() {
        let message = "ssh.transfer is false and there is no http.url, so no client can work";
        findings.fault(SUBJECT, message, "set http.url");
    }
    if config.storage.max_object_size == Some(0) {
        let message = "storage.maxObjectSize is 0, so every upload that is not empty is refused";
        findings.fault(SUBJECT, message, "remove that line to have no limit");
    }
    if !config.users.is_empty() && !config.principals {
        for user in config.known_names().into_iter().filter(|user| !config.users.contains_key(*user)) {
            let fix = "check the spelling, unless that name is for tokens";
            findings.note(SUBJECT, format!("{user} has rights but is no [user]"), fix);
        }
    }
    let removed = RetiredNames::file_of_users(config).filter(|file| file.exists());
    if let Some(file) = removed.filter(|file| !account.may(READ, file)) {
        let message =
            format!("{name} cannot read the list of removed users, {}, so logins and tokens fail", file.display());
        findings.fault(SUBJECT, message, format!("let {name} read it"));
    }
    if !config.storage.fsync && config.storage.url.is_none() {
        findings.note(SUBJECT, "storage.fsync is false, so a power cut can lose pushes", "remove that line");
    }
    let file = config.file.as_ref().map(|file| file.display().to_string());
    for warning in config.warnings.iter().chain(&no_effect::find(config)) {
        let place = format!("{}, line {}", file.as_deref().unwrap_or_default(), warning.line);
        findings.note(SUBJECT, format!("{place}: {}", warning.message), warning.fix);
    }
    findings.close(SUBJECT, file.as_deref().unwrap_or("there is none, so the defaults hold"));
    check_secret(config, account, findings);
}

fn open_to_all(file: &Option<PathBuf>, rights: u32) -> Option<&PathBuf> {
    file.as_ref().filter(|file| fs::metadata(file).is_ok_and(|file| file.mode() & rights != 0))
}

fn check_secret(config: &Config, account: &Account, findings: &mut Findings) {
    const SUBJECT: &str = "secret";
    let Some(file) = config.http.secret_file.as_ref().filter(|_| config.http.url.is_some()) else { return };
    let (name, shown) = (&account.name, file.display());
    if !account.may_keep(READ, file) {
        let fix = format!("set http.secretFile to a file in a directory that exists and belongs to {name}");
        findings.fault(SUBJECT, format!("{name} can neither read nor make {shown}"), fix);
    } else if file.exists()
        && let Err(error) = secret::read(file)
    {
        findings.fault(SUBJECT, format!("{error:#}"), format!("rm {shown}; a new one is made at the next use"));
    }
    findings.close(SUBJECT, shown.to_string());
}
