//! Tokens and links for the HTTP API. `revocation.rs` leads from a token back to a session.

use std::time::Duration;

use jiff::Timestamp;
use serde::Serialize;

use super::error::{Error, Result};
use super::session::Session;
use crate::access::{Claims, Label, Origin, Scope, Signer};
use crate::config::Config;
use crate::object::{Direction, Object};
use crate::protocol::Status;
use crate::repo::Root;
use crate::sys;
use crate::text::url_path;

/// A verify comes after its upload, however long that took. Its token can only ask about one object.
const LONGEST_UPLOAD: Duration = Duration::from_hours(30 * 24);

/// S3's limit.
const LONGEST_SIGNED_URL: Duration = Duration::from_hours(7 * 24);

/// The most that an action's lifetime grows for its wait in the client's queue.
const LONGEST_WAIT: Duration = Duration::from_hours(7 * 24);

/// What a slow client is taken to need for each object of its queue.
const TIME_PER_OBJECT: Duration = Duration::from_mins(5);
const SLOW_BYTES_PER_SECOND: u64 = 8 << 10;

/// Where to send a request and what to send with it, as both authenticate and a batch tell it.
#[derive(Serialize)]
pub struct Link {
    pub href: String,
    pub header: LinkHeader,
    pub expires_in: u64,
    pub expires_at: Timestamp,
}

#[derive(Serialize)]
pub struct LinkHeader {
    #[serde(rename = "Authorization", skip_serializing_if = "Option::is_none")]
    pub authorization: Option<String>,
}

pub fn api_url(config: &Config) -> Result<&str> {
    let url = config.http.url.as_deref();
    url.ok_or_else(|| match config.decline_transfer {
        true => Error::fault("this host has ssh.transfer off and no http.url; its administrator must change one"),
        false => Error::new(Status::NOT_IMPLEMENTED, "this host offers LFS over SSH only, because it has no http.url"),
    })
}

/// How long a slow client may spend on an object, while the other actions of its batch wait.
pub fn transfer_time(object: Object) -> Duration {
    TIME_PER_OBJECT + Duration::from_secs(object.size / SLOW_BYTES_PER_SECOND)
}

impl Session {
    /// Makes sure that the HTTP server would honour a token for this session.
    pub fn check_http(&self, what: &str) -> Result<()> {
        self.check_direction(what)?;
        api_url(&self.config)?;
        Root::confined(&self.config).and_then(|root| root.check_name(&self.repo)).map_err(Error::fault)
    }

    /// The address of this repository's API.
    pub fn href(&self) -> Result<String> {
        Ok(format!("{}/{}.git/info/lfs", api_url(&self.config)?, url_path(self.repo.name.as_str())))
    }

    pub fn token(&self, signer: &Signer, scope: Scope, expires: Timestamp, label: Option<Label>) -> Result<String> {
        let origin = self.origin()?.clone();
        Ok(signer.sign(&Claims {
            sub: self.user().to_owned(),
            repo: self.repo.name.clone(),
            operation: if let Scope::Download(_) = scope { Direction::Download } else { self.direction },
            rights: self.rights.clone(),
            scope,
            exp: expires.as_second(),
            origin: Origin { label: label.or(origin.label), ..origin },
        }))
    }

    /// `wait` is how long the request may sit in the client's queue. git-lfs gives up on an object whose action
    /// has expired there a few times, so the link lasts that much longer.
    pub fn link(&self, signer: &Signer, scope: Scope, wait: Duration) -> Result<Link> {
        let lifetime = self.config.http.token_lifetime;
        let (path, lifetime) = match scope {
            Scope::Api => (String::new(), lifetime),
            Scope::Download(object) => (format!("/objects/{}", object.oid), lifetime.min(LONGEST_SIGNED_URL)),
            Scope::Upload(object) => (format!("/objects/{}", object.oid), lifetime),
            Scope::Verify(_) => ("/objects/verify".to_owned(), lifetime + LONGEST_UPLOAD),
        };
        let lifetime = lifetime + wait.min(LONGEST_WAIT);
        let signed_lifetime = lifetime.min(LONGEST_SIGNED_URL);
        if let Scope::Download(object) = scope
            && self.config.storage.redirect
            && let Some(href) = self.store()?.objects().signed_url(object.oid, signed_lifetime)?
        {
            self.note_download(object.oid);
            return Ok(Link {
                href,
                header: LinkHeader { authorization: None },
                expires_in: signed_lifetime.as_secs(),
                expires_at: sys::now() + signed_lifetime,
            });
        }
        let expires_at = sys::now() + lifetime;
        let token = if self.is_anonymous() { None } else { Some(self.token(signer, scope, expires_at, None)?) };
        let header = LinkHeader { authorization: token.map(|token| format!("Bearer {token}")) };
        Ok(Link { href: self.href()? + &path, header, expires_in: lifetime.as_secs(), expires_at })
    }
}
