//! Why a connection could not be opened, judged by how ssh or plink has ended.

use crate::text::printable;

/// OpenSSH exits with this when it, and not the remote command, has failed. plink has no code of its own.
const OPENSSH_FAILURE: i32 = 255;
const PLINK_FAILURE: i32 = 1;

const OPENSSH_REFUSALS: [&str; 3] = ["Permission denied", "authentication failures", "Host key verification failed"];
const PLINK_NETWORK_FAULTS: [&str; 3] =
    ["Unable to open connection:", "FATAL ERROR: Network error", "FATAL ERROR: Remote side unexpectedly closed"];

/// Why a connection could not be opened.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum OpenError {
    /// Nothing there speaks the protocol for this repository and user, so git-lfs must do the work.
    #[error("does not offer Git LFS over pure SSH ({0})")]
    NotPureSsh(String),
    /// The network has failed, and may be back in a moment.
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    /// Another try would fail alike, and might get the user's address banned.
    #[error("cannot be reached: {0}")]
    NoLogin(String),
}

impl OpenError {
    /// Both programs also fail when a server refuses only this command, so their words must show that no other would get
    /// through either.
    pub fn of_ssh(exit_code: Option<i32>, messages: &str) -> Self {
        let last = printable(messages.lines().rfind(|line| !line.trim().is_empty()).unwrap_or_default().trim_end());
        let is_fatal = last.contains("FATAL ERROR: ") && !last.contains("refused to start");
        match exit_code {
            Some(OPENSSH_FAILURE) if last.starts_with("ssh: ") => Self::Unreachable(last),
            Some(OPENSSH_FAILURE) if last.contains("ssh: ") || has_any(&last, &OPENSSH_REFUSALS) => Self::NoLogin(last),
            Some(PLINK_FAILURE) if has_any(messages, &PLINK_NETWORK_FAULTS) => Self::Unreachable(last),
            Some(PLINK_FAILURE) if is_fatal || last.ends_with("Connection abandoned.") => Self::NoLogin(last),
            _ if last.is_empty() => Self::NotPureSsh("git-lfs-transfer did not answer".to_owned()),
            _ => Self::NotPureSsh(last),
        }
    }
}

fn has_any(text: &str, phrases: &[&str]) -> bool {
    phrases.iter().any(|phrase| text.contains(phrase))
}

#[test]
fn a_failed_login_is_told_from_a_refused_command() {
    use OpenError::{NoLogin, NotPureSsh, Unreachable};
    for (code, messages, kind) in [
        (255, "ssh: connect to host a port 22: Connection refused", Unreachable as fn(String) -> OpenError),
        (255, "A banner\r\ngit@a: Permission denied (publickey).\r\n", NoLogin),
        (255, "exec request failed on channel 0", NotPureSsh),
        (1, "FATAL ERROR: Network error: Connection refused\r\n", Unreachable),
        (1, "Unable to open connection:\r\nHost does not exist", Unreachable),
        (1, "Server refused our key\r\nFATAL ERROR: No supported authentication methods available\r\n", NoLogin),
        (1, "The host key is not cached for this server:\r\nConnection abandoned.\r\n", NoLogin),
        (1, "FATAL ERROR: Server refused to start a shell/command\r\n", NotPureSsh),
        (1, "FATAL: unknown git/gitolite command: 'git-lfs-transfer'\n", NotPureSsh),
        (1, "git-lfs-transfer: Permission denied\n", NotPureSsh),
    ] {
        assert_eq!(OpenError::of_ssh(Some(code), messages), kind(messages.lines().last().unwrap().to_owned()));
    }
}
