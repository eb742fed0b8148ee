//! Finding a remote's LFS server by git-lfs's rules, where git-lfs is not there to tell us: for `mirror`, `status` and
//! the standalone agent.

use std::path::Path;

use anyhow::{Result, ensure};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use super::open_error::OpenError;
use super::progress::Progress;
use super::remote::Remote;
use super::settings::Settings;
use super::ssh::Ssh;
use crate::object::Direction;
use crate::text::quoted;

const ESCAPED_IN_KEY: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'"');

#[derive(Clone, Debug, PartialEq)]
pub struct SshAddress {
    /// With `USER@` if the URL has that.
    pub host: String,
    pub port: Option<u16>,
    pub path: String,
}

/// A remote's LFS server.
pub struct Endpoint {
    /// `None` for any other kind of URL.
    pub ssh: Option<SshAddress>,
    /// The URL under which git-lfs looks up `lfs.URL.*`. For SSH, that is the HTTPS address that it would guess.
    pub settings_url: String,
}

impl Endpoint {
    /// `remote` is a remote's name or a URL.
    pub fn find(settings: &Settings, remote: &str, direction: Direction) -> Result<Self> {
        let lookup = |push_key: &str, key: &str| {
            settings.get(push_key).filter(|_| direction == Direction::Upload).or_else(|| settings.get(key))
        };
        let lfs_url = lookup("lfs.pushurl", "lfs.url")
            .or_else(|| lookup(&format!("remote.{remote}.lfspushurl"), &format!("remote.{remote}.lfsurl")));
        let git_url = lookup(&format!("remote.{remote}.pushurl"), &format!("remote.{remote}.url"));
        let is_url = remote.contains([':', '/']) || Path::new(remote).exists();
        ensure!(lfs_url.or(git_url).is_some() || is_url, "there is no remote {}", quoted(remote));

        let url = apply_aliases(settings, lfs_url.or(git_url).unwrap_or(remote), direction);
        let ssh = SshAddress::parse(&url)?;
        let mut settings_url = ssh.as_ref().map_or(url, SshAddress::guessed_https_url);
        if lfs_url.is_none() {
            let repository = settings_url.trim_end_matches('/');
            settings_url = format!("{}.git/info/lfs", repository.strip_suffix(".git").unwrap_or(repository));
        }
        Ok(Self { ssh, settings_url })
    }

    /// This does not connect yet.
    pub fn remote(&self, settings: &Settings, direction: Direction, is_quiet: bool) -> Result<Remote, OpenError> {
        let not_pure = |cause: &str| OpenError::NotPureSsh(cause.to_owned());
        let SshAddress { host, port, path } = self.ssh.clone().ok_or(not_pure("its LFS URL is not SSH"))?;
        let port = port.map(|port| port.to_string());
        let url = format!("ssh://{host}{}/{path}", port.as_ref().map(|port| format!(":{port}")).unwrap_or_default());
        if settings.for_url(&url, "sshtransfer") == Some("never") {
            return Err(not_pure("lfs.sshtransfer is never"));
        }
        Ok(Remote::new(Ssh::new(settings, host, port), path, direction, Progress::new(direction, is_quiet)))
    }
}

/// `url.BASE.insteadOf`, where the longest match wins. For a push, `pushInsteadOf` comes first.
fn apply_aliases(settings: &Settings, url: &str, direction: Direction) -> String {
    let replace = |key| {
        let matching = settings.in_subsections("url", key).filter(|(_, alias)| url.starts_with(alias));
        let (base, alias) = matching.max_by_key(|(_, alias)| alias.len())?;
        Some(format!("{base}{}", &url[alias.len()..]))
    };
    let for_push = replace("pushinsteadof").filter(|_| direction == Direction::Upload);
    for_push.or_else(|| replace("insteadof")).unwrap_or_else(|| url.to_owned())
}

impl SshAddress {
    /// Takes `ssh://[USER@]HOST[:PORT]/PATH`, `[USER@]HOST:PATH` and `[[USER@]HOST:PORT]:PATH`.
    fn parse(url: &str) -> Result<Option<Self>> {
        let address = match url.split_once("://") {
            Some(("ssh" | "git+ssh" | "ssh+git", rest)) => {
                let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
                Self::new(&decode(authority), decode(path))
            }
            Some(_) => return Ok(None),
            None => {
                let bracketed = url.split_once("]:").map(|(host, path)| (&url[..=host.len()], path));
                let Some((authority, path)) = bracketed.or_else(|| url.split_once(':')) else { return Ok(None) };
                let is_drive_letter = cfg!(windows) && authority.len() == 1;
                let is_remote_helper = path.starts_with(':');
                if authority.contains('/') || is_drive_letter || is_remote_helper {
                    return Ok(None);
                }
                Self::new(authority, path.to_owned())
            }
        };
        // A URL can come from .lfsconfig, so nothing in it may pass for an option.
        let is_plain = |word: &str| !word.is_empty() && !word.starts_with('-') && !word.contains(char::is_control);
        let is_valid = is_plain(&address.host) && is_plain(address.host_name()) && is_plain(&address.path);
        ensure!(is_valid, "{} is not a valid SSH URL", quoted(url));
        Ok(Some(address))
    }

    fn new(authority: &str, path: String) -> Self {
        // In `[host:22]` the brackets hold a port too, and in `[::1]` they do not.
        let unwrapped = authority.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let authority = unwrapped.filter(|inner| inner.matches(':').count() == 1).unwrap_or(authority);
        let with_port = authority.rsplit_once(':').and_then(|(host, port)| Some((host, Some(port.parse().ok()?))));
        let (host, port) = with_port.unwrap_or((authority, None));
        Self { host: host.replace(['[', ']'], ""), port, path }
    }

    fn host_name(&self) -> &str {
        self.host.rsplit('@').next().unwrap_or(&self.host)
    }

    fn guessed_https_url(&self) -> String {
        let path = utf8_percent_encode(self.path.trim_start_matches('/'), ESCAPED_IN_KEY);
        format!("https://{}/{path}", self.host_name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_ssh_url_gives_its_host_port_and_path() {
        for (url, host, port, path) in [
            ("git@example.com:art/game.git", "git@example.com", None, "art/game.git"),
            ("[git@example.com:2222]:/srv/a b", "git@example.com", Some(2222), "/srv/a b"),
            ("git@[::1]:game", "git@::1", None, "game"),
            ("ssh://example.com/~/a%20b", "example.com", None, "/~/a b"),
            ("git+ssh://git@[::1]:22/game", "git@::1", Some(22), "/game"),
        ] {
            assert_eq!(
                SshAddress::parse(url).unwrap(),
                Some(SshAddress { host: host.into(), port, path: path.into() })
            );
        }
        for url in ["https://example.com/game", "/srv/game", "./a:b", "helper::address", "file:///game"] {
            assert_eq!(SshAddress::parse(url).unwrap(), None, "{url}");
        }
        for url in ["ssh://-oProxyCommand=x/a", "ssh://%2DoX/a", "git@-x:a", "host:--help", "ssh://host", "host:a\nb"] {
            assert!(SshAddress::parse(url).is_err(), "{url}");
        }
    }
}
