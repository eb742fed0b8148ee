//! From a request to its handler, and from the outcome to a response and a log line.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::extract::Request;
use axum::http::Method;
use axum::response::Response;
use axum::routing::get;

use super::call::{Call, Media, Trace};
use super::limit::Limit;
use super::socket::Pieces;
use super::{batch, earlier, locks, log, objects, operation, reply, tus};
use crate::access::Scope;
use crate::config::Config;
use crate::protocol::Status;
use crate::service::{Error, Result};
use crate::text::{quoted, random_hex};

pub struct Server {
    pub config: Arc<Config>,
    pub limit: Limit,
}

impl Server {
    pub fn new(config: Config) -> Self {
        Self { limit: Limit::new(config.http.max_requests_per_user), config: Arc::new(config) }
    }
}

/// A repository's name has any number of parts, which no route pattern can hold, so `route` does the rest.
pub fn router(server: Arc<Server>, peer: SocketAddr, pieces: Option<Pieces>) -> Router {
    let health = async move || {
        log(format!("{} {peer} - GET /healthz 200", random_hex::<8>()));
        "ok\n"
    };
    Router::new().route("/healthz", get(health)).fallback(async move |mut request: Request| {
        if let Some(pieces) = pieces {
            request.extensions_mut().insert(pieces);
        }
        let answer = tokio::task::spawn_blocking(move || answer(&server, request, peer)).await;
        answer.unwrap_or_else(|_| reply::error(&Error::fault("the server failed; see its log"), &Trace::default()))
    })
}

fn answer(server: &Server, request: Request, peer: SocketAddr) -> Response {
    let start = Instant::now();
    // The query is left out, in case a client has put a token there.
    let line = format!("{:.20} {:.1000}", request.method().as_str(), request.uri().path());
    let mut trace = Trace { id: random_hex::<8>(), ..Trace::default() };
    let (response, cause) = match Call::admit(server, request, &mut trace).and_then(|call| route(call, &trace.route)) {
        Ok(response) => (response, String::new()),
        Err(mut error) => {
            // After a 404 from this route, git-lfs turns its check of locks off in the user's configuration for good.
            if error.status == Status::NotFound && trace.route.1 == "locks/verify" {
                error.status = Status::Forbidden;
            }
            (reply::error(&error, &trace), format!(" {error}"))
        }
    };
    let (user, status) = (trace.user.as_deref().unwrap_or("-"), response.status().as_u16());
    log(format!("{} {peer} {user} {line} {status} {}ms{cause}", trace.id, start.elapsed().as_millis()));
    response
}

fn route(call: Call, (method, path): &(Method, String)) -> Result<Response> {
    match (method.as_str(), path.split('/').collect::<Vec<_>>().as_slice()) {
        ("POST", ["objects", "batch"]) => batch::answer(call.api()?),
        ("POST", ["objects", "verify"]) => objects::verify(call),
        ("POST", ["objects"]) => earlier::start_upload(call.api()?),
        ("HEAD", ["objects", oid]) if call.header(tus::RESUMABLE).is_some() => tus::head(&call, oid),
        ("PATCH", ["objects", oid]) => tus::patch(call, oid),
        ("GET" | "HEAD", ["objects", oid]) => match call.media() {
            Media::Framed => earlier::framed_download(call, oid),
            Media::Metadata => earlier::metadata(&call, oid),
            Media::LfsJson if call.scope == Scope::Api => earlier::describe(&call, oid),
            _ => objects::download(call, oid),
        },
        ("PUT", ["objects", oid]) if call.media() == Media::Framed => earlier::upload(call, oid),
        ("PUT", ["objects", oid]) => objects::upload(call, oid),
        ("OPTIONS", ["objects", oid]) => earlier::preflight(&call, oid),
        ("POST", ["locks"]) => locks::create(call.api()?),
        ("GET", ["locks"]) => locks::list(&call.api()?),
        ("POST", ["locks", "verify"]) => locks::verify(call.api()?),
        ("POST", ["locks", id, "unlock"]) => locks::unlock(call.api()?, id),
        ("GET", [""]) => operation::repository(&call.api()?),
        ("GET", ["operation-lock"]) => operation::show(&call.api()?),
        ("DELETE", ["operation-lock"]) => operation::force_off(&call.api()?),
        _ => Err(Error::not_found(format!("the API has no {method} {}", quoted(path)))),
    }
}
