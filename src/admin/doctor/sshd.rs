//! The sshd settings that we rely on, as sshd itself reports them for the serving account.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use gix_glob::wildmatch::Mode;

use super::account::{Account, RUN};
use super::findings::Findings;
use crate::access::INHERITED;
use crate::command_line::program_path;
use crate::config::{self, Config};
use crate::trace::Traced;

const SUBJECT: &str = "sshd";

/// What sshd gives a command on Debian and most other systems.
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// git-lfs runs this many sessions over one connection.
const SESSIONS: u64 = 8;

/// Without these, finding no fault would prove nothing.
const ALWAYS_PRINTED: [&str; 3] = ["strictmodes", "maxsessions", "allowtcpforwarding"];

/// The settings that sshd would use for the serving account.
pub struct Settings(String);

impl Settings {
    fn read(account: &Account, file: Option<&Path>) -> Result<Self> {
        // sshd wants a host key even for this, and only root can read the real ones.
        let directory = tempfile::tempdir()?;
        let key = directory.path().join("key");
        Command::new("ssh-keygen")
            .args(["-q", "-t", "ed25519", "-N", "", "-f"])
            .arg(&key)
            .traced_output()
            .context("cannot start ssh-keygen")?;
        let mut sshd = Command::new("sshd");
        sshd.env("PATH", format!("{}:/usr/sbin:/usr/local/sbin", env::var("PATH").unwrap_or_default()));
        sshd.args(["-T", "-C", &format!("user={},host=localhost,addr=127.0.0.1", account.name), "-h"]).arg(key);
        sshd.args(file.iter().flat_map(|file| ["-f".as_ref(), file.as_os_str()]));
        let output = sshd.traced_output().context("cannot start sshd")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        let settings = Self(String::from_utf8_lossy(&output.stdout).into_owned());
        let is_understood = ALWAYS_PRINTED.iter().all(|key| !settings.get(key).is_empty());
        ensure!(is_understood, "'sshd -T' prints them in a form that this release cannot read");
        Ok(settings)
    }

    fn all<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        // From OpenSSH 10.4 on, the keys are in mixed case.
        let pairs = self.0.lines().filter_map(|line| line.split_once(' '));
        pairs.filter(move |(found, _)| found.eq_ignore_ascii_case(key)).map(|(_, value)| value)
    }

    pub fn get<'a>(&'a self, key: &'a str) -> &'a str {
        self.all(key).next().unwrap_or_default()
    }

    /// If they are not, a note has said so already.
    pub fn are_known(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn force_our_shell(&self) -> bool {
        self.get("forcecommand").contains("git-lfs-shell")
    }
}

/// Returns the settings, which are empty if sshd could not report them.
pub fn check(config: &Config, account: &Account, file: Option<&Path>, findings: &mut Findings) -> Settings {
    let settings = Settings::read(account, file).unwrap_or_else(|error| {
        let fix = "see to that, or run doctor as root";
        findings.note(SUBJECT, format!("its settings were not checked: {error:#}"), fix);
        Settings(String::new())
    });
    let in_block = |line: &str| format!("add '{line}' to the block for {} in sshd_config", account.name);
    if settings.force_our_shell() {
        if !settings.get("forcecommand").contains("--user") && settings.get("exposeauthinfo") != "yes" {
            findings.fault(SUBJECT, "those who share the account cannot be told apart", in_block("ExposeAuthInfo yes"));
        }
        if settings.get("disableforwarding") != "yes" && settings.get("allowtcpforwarding") != "no" {
            findings.fault(SUBJECT, "users can open tunnels through this host", in_block("DisableForwarding yes"));
        }
        if ["git-lfs-shell", "git-shell", "nologin", "false"].iter().any(|shell| account.shell.ends_with(shell)) {
            let message = format!("{} cannot start the ForceCommand", account.shell.display());
            findings.fault(SUBJECT, message, format!("chsh -s /bin/sh {}", account.name));
        }
    }
    if config.principals && settings.are_known() {
        if !settings.force_our_shell() {
            let fix = "add the block that 'git-lfs-host init' prints, unless git-lfs-shell is the login shell";
            findings.note(SUBJECT, "access.principals is on, but no ForceCommand starts git-lfs-shell", fix);
        }
        if ["", "none"].contains(&settings.get("trustedusercakeys")) {
            let fix = in_block("TrustedUserCAKeys FILE");
            findings.note(SUBJECT, "access.principals is on, but sshd trusts no CA", fix);
        }
    }
    let trusted = INHERITED.into_iter().chain([config::VARIABLE, "SSH_USER_AUTH", "GL_REPO_BASE"]);
    let accepted = |name: &&str| {
        settings.all("acceptenv").any(|pattern| gix_glob::wildmatch(pattern.into(), (*name).into(), Mode::empty()))
    };
    for name in trusted.filter(accepted) {
        let fix = "narrow AcceptEnv in sshd_config";
        findings.fault(SUBJECT, format!("clients can set {name}, and so choose who they are"), fix);
    }
    if settings.get("maxsessions").parse().is_ok_and(|most: u64| most < SESSIONS) {
        let fix = "set 'MaxSessions 10'";
        findings.fault(SUBJECT, format!("git-lfs opens {SESSIONS} sessions, more than MaxSessions"), fix);
    }
    findings.close(SUBJECT, format!("its settings suit the account {}", account.name));
    check_programs(config, account, &settings, findings);
    settings
}

fn check_programs(config: &Config, account: &Account, settings: &Settings, findings: &mut Findings) {
    const SUBJECT: &str = "programs";
    let path = settings.all("setenv").find_map(|pair| pair.strip_prefix("PATH=")).unwrap_or(DEFAULT_PATH);
    let forced = settings.get("forcecommand");
    // git-lfs-shell has the two LFS programs inside it.
    let needed: Vec<PathBuf> = match forced.find("git-lfs-shell") {
        Some(at) => vec![forced[..at + "git-lfs-shell".len()].trim_start_matches(['\'', '"']).into()],
        None if !config.users.is_empty() || config.principals => program_path("git-lfs-shell").into_iter().collect(),
        None => vec!["git-lfs-transfer".into(), "git-lfs-authenticate".into()],
    };
    for program in needed.iter().chain([&"git".into()]) {
        let mut candidates = env::split_paths(path).map(|directory| directory.join(program));
        let Some(started) = candidates.find(|file| account.may(RUN, file)) else {
            let message = format!("{} cannot run {} with sshd's PATH, {path}", account.name, program.display());
            let fix = "install it in /usr/local/bin, for all accounts to run; if it has moved, correct sshd_config";
            findings.fault(SUBJECT, message, fix);
            continue;
        };
        if needed.contains(program)
            && let Some(ours) = other_build_beside_us(&started)
        {
            let message = format!("sshd starts {}, which differs from {}", started.display(), ours.display());
            let fix = "if it is left from an earlier installation, remove it and run doctor again";
            findings.note(SUBJECT, message, fix);
        }
    }
    let doubt = if settings.are_known() { "" } else { ", if it has its usual PATH" };
    findings.close(SUBJECT, format!("sshd can start them{doubt}"));
}

/// The program of that name that was installed with this one, if its bytes differ. Asking for the version would have root
/// run a file that another account may own.
fn other_build_beside_us(program: &Path) -> Option<PathBuf> {
    let ours = program_path(program.file_name()?.to_str()?).ok()?;
    (ours != program && fs::read(&ours).ok()? != fs::read(program).ok()?).then_some(ours)
}
