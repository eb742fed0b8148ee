//! A request that is authorized: it has a valid token for this repository, or reads a public one, and is within its limits.

use std::io::Read;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderName, Method, header};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::incoming::Incoming;
use super::limit::{DOWNLOAD_PATIENCE, Permit};
use super::reply::LFS_JSON;
use super::state::Server;
use crate::access::{Scope, Signer};
use crate::config::Config;
use crate::protocol::Status;
use crate::service::{self, Error, Result, Session, record_refusal};

/// The largest batch takes about a quarter of this.
const MAX_JSON: u64 = 4 << 20;

/// A request that has been admitted, and its session.
pub struct Authorized {
    pub head: Parts,
    pub body: Incoming,
    pub session: Session,
    pub scope: Scope,
    pub signer: Signer,
    pub permit: Permit,
}

/// What is known of a request so far, for its log line and its error.
#[derive(Default)]
pub struct Trace {
    pub id: String,
    pub user: Option<String>,
    pub href: Option<String>,
    pub method: Method,
    /// What follows `/NAME.git/info/lfs/`.
    pub route: String,
}

/// The generation of the API that `Accept` asks for.
#[derive(PartialEq)]
pub enum Media {
    LfsJson,
    /// Git Media, for the bytes.
    Framed,
    /// Git Media, for JSON.
    Metadata,
    Any,
    Other,
}

/// The `ref` of a request's body.
#[derive(Deserialize)]
pub struct Ref {
    name: Option<String>,
}

pub fn ref_name(on_ref: Option<&Ref>) -> Option<&str> {
    on_ref?.name.as_deref().filter(|name| !name.is_empty())
}

impl Authorized {
    pub fn admit(server: &Server, request: Request, peer: IpAddr, trace: &mut Trace) -> Result<Self> {
        let (head, body) = request.into_parts();
        let config = server.config();
        // Even a refused body is read for a while.
        let body = Incoming::new(body, config.as_ref().map_or(Duration::ZERO, |config| config.http.idle_timeout));
        let config = config?;
        let (name, route) =
            split(head.uri.path()).ok_or_else(|| Error::not_found("the API is under /NAME.git/info/lfs"))?;
        (trace.method, trace.route) = (head.method.clone(), route);
        // A proxy may or may not have taken the prefix of http.url off.
        let prefix = service::api_url(&config)?.splitn(4, '/').nth(3).map(decode).unwrap_or_default();
        let names = [name.strip_prefix(&format!("{prefix}/")).unwrap_or(&name), &name];

        let signer;
        let mut wait = Duration::ZERO;
        let (session, scope) = match token(&head) {
            Some(token) => {
                signer = Signer::load(&config).map_err(Error::fault)?;
                with_token(&config, &signer, &token, names, trace)?
            }
            None => {
                let session = names.iter().find_map(|name| Session::anonymous(config.clone(), name));
                let session = session.filter(|_| is_download(&head, &trace.route)).ok_or_else(needs_credentials)?;
                wait = match head.method {
                    Method::POST => server.anonymous_batches.count(peer, config.http.anonymous_rate, Duration::ZERO)?,
                    _ => server.anonymous_downloads.count(peer, config.http.anonymous_rate, DOWNLOAD_PATIENCE)?,
                };
                signer = Signer::load(&config).map_err(Error::fault)?;
                (session, Scope::Api)
            }
        };
        let permit = server.limit.enter(session.user(), config.http.max_requests_per_user)?;
        // The permit comes first, because it limits how many threads can be waiting.
        std::thread::sleep(wait);
        trace.href = Some(session.href()?);
        Ok(Self { head, body, session, scope, signer, permit })
    }

    /// Makes sure that this may be a request of the JSON API.
    pub fn api(self) -> Result<Self> {
        if self.scope != Scope::Api {
            return Err(self.out_of_scope());
        }
        self.accepts_json().map(|()| self)
    }

    pub fn accepts_json(&self) -> Result<()> {
        match self.media() {
            Media::LfsJson | Media::Any => Ok(()),
            _ => Err(Error::new(Status::NOT_ACCEPTABLE, format!("the Accept header must be {LFS_JSON}"))),
        }
    }

    pub fn out_of_scope(&self) -> Error {
        self.session.refusal("http", Error::forbidden("this token is for another object or action"))
    }

    pub fn header(&self, name: HeaderName) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    pub fn media(&self) -> Media {
        let values = self.head.headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
        let types: Vec<_> =
            values.flat_map(|value| value.split(',')).filter_map(|item| item.split(';').next()).collect();
        let has = |wanted: &str| types.iter().any(|given| given.trim().eq_ignore_ascii_case(wanted));
        if has(LFS_JSON) {
            Media::LfsJson
        } else if has("application/vnd.git-media+json") {
            Media::Metadata
        } else if has("application/vnd.git-media") {
            Media::Framed
        } else if types.is_empty() || has("*/*") || has("application/*") {
            Media::Any
        } else {
            Media::Other
        }
    }

    /// The body, where none counts as `{}`.
    pub fn json<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut bytes = Vec::new();
        (&mut self.body).take(MAX_JSON + 1).read_to_end(&mut bytes).map_err(Error::bad_request)?;
        if bytes.len() as u64 > MAX_JSON {
            return Err(Error::too_large(format!("a JSON body may have {MAX_JSON} bytes")));
        }
        let bytes = if bytes.trim_ascii().is_empty() { b"{}" } else { bytes.as_slice() };
        serde_json::from_slice(bytes)
            .map_err(|error| Error::bad_request(format!("bad JSON body: {:.300}", error.to_string())))
    }
}

/// `names` are the two that the path can mean.
fn with_token(
    config: &Arc<Config>,
    signer: &Signer,
    token: &str,
    names: [&str; 2],
    trace: &mut Trace,
) -> Result<(Session, Scope)> {
    let refuse = |user: &str, repo, error| record_refusal(config, user, repo, "http", error, Value::Null);
    // Nothing that a stranger wrote goes into the audit log.
    let claims = signer.verify(token).map_err(|cause| refuse("", None, Error::new(Status::UNAUTHORIZED, cause)))?;
    let (user, scope) = (trace.user.insert(claims.sub.clone()), claims.scope);
    if !names.contains(&claims.repo.as_str()) {
        let message = format!("this token is for the repository {} alone", claims.repo);
        return Err(refuse(user, Some(names[1]), Error::not_found(message)));
    }
    let session = Session::from_claims(config.clone(), claims).map_err(|error| refuse(user, Some(names[0]), error))?;
    Ok((session, scope))
}

pub fn needs_credentials() -> Error {
    Error::new(Status::UNAUTHORIZED, "credentials are needed: send a token as Bearer, or as the Basic password")
}

/// The only requests that may come without a token. The batch itself refuses an upload.
fn is_download(head: &Parts, route: &str) -> bool {
    match head.method {
        Method::POST => route == "objects/batch",
        Method::GET | Method::HEAD => route.starts_with("objects/") && !head.headers.contains_key("tus-resumable"),
        _ => false,
    }
}

/// The repository's name and the route.
fn split(path: &str) -> Option<(String, String)> {
    let (name, route) = path.strip_prefix('/')?.split_once(".git/info/lfs")?;
    let route = if route.is_empty() { route } else { route.strip_prefix('/')? };
    Some((decode(name), route.to_owned()))
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn token(head: &Parts) -> Option<String> {
    let (scheme, value) = head.headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(value.trim().to_owned()),
        "basic" => {
            let user_and_password = String::from_utf8(BASE64_STANDARD.decode(value.trim()).ok()?).ok()?;
            user_and_password.rsplit_once(':').map(|(_, password)| password.to_owned())
        }
        _ => None,
    }
}
