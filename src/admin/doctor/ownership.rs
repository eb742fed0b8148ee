//! git refuses a repository that another account owns, unless `safe.directory` lists it.
//!
//! git itself is asked, because which patterns it accepts there depends on its version.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use super::account::Account;
use super::findings::Findings;
use crate::repo::Repo;
use crate::repo::settings::Sharing;
use crate::text::shell_word;
use crate::trace::Traced;
use crate::{accounts, sys};

pub fn check(repo: &Repo, account: &Account, subject: &str, findings: &mut Findings) {
    let Ok(dir) = fs::metadata(&repo.dir) else { return };
    let fix = format!("git config --system --add safe.directory {}", shell_word(&repo.dir.to_string_lossy()));
    if dir.uid() != account.uid && is_refused(git_as(account, dir.gid()), repo) {
        let owner = accounts::name_of(dir.uid());
        let message = format!("it belongs to {owner}, so git refuses it to {} for \"dubious ownership\"", account.name);
        findings.fault(subject, message, fix);
    } else if Sharing::of(repo).is_ok_and(|sharing| sharing != Sharing::Umask) && is_refused(git_as_stranger(), repo) {
        let message = "it is shared, but the system's safe.directory does not list it, so git refuses other accounts";
        findings.note(subject, message, fix);
    }
}

/// git as the account runs it, or the closest that we can get without being root.
fn git_as(account: &Account, repo_gid: u32) -> Command {
    let mut git = Command::new("git");
    if sys::uid() == account.uid {
        return git;
    }
    if !sys::is_root() {
        return git_as_stranger();
    }
    git.uid(account.uid).gid(account.group_for(repo_gid)).env_remove("XDG_CONFIG_HOME").env_remove("GIT_CONFIG_GLOBAL");
    git.env("HOME", accounts::home_of(account.uid).unwrap_or("/nonexistent".into()));
    git
}

/// git as an account runs it that owns nothing and has no configuration of its own.
fn git_as_stranger() -> Command {
    let mut git = Command::new("git");
    git.env("GIT_TEST_ASSUME_DIFFERENT_OWNER", "1").env("GIT_CONFIG_GLOBAL", "/dev/null");
    git
}

fn is_refused(mut git: Command, repo: &Repo) -> bool {
    // With --git-dir, git would skip the check. This command starts no program that the repository could name.
    git.arg("-C").arg(&repo.dir).args(["-c", "safe.bareRepository=all", "rev-parse", "--git-dir"]);
    let output = git.env_remove("GIT_DIR").env("LC_ALL", "C").current_dir("/").traced_output();
    output.is_ok_and(|output| String::from_utf8_lossy(&output.stderr).contains("safe.directory"))
}
