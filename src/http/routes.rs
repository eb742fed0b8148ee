//! From a request to its handler, and from the outcome to a response and a log line.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::extract::Request;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use axum::routing::get;

use super::log::log;
use super::request::{Authorized, Media, Trace};
use super::sendfile::SendfileQueue;
use super::state::Server;
use super::{batch, errors, legacy, locks, objects, operation, tus};
use crate::access::Scope;
use crate::protocol::Status;
use crate::service::{Error, Result};
use crate::text::{quoted, random_hex};

/// A repository's name has any number of parts, which no route pattern can hold, so `route` does the rest.
pub fn router(server: Arc<Server>, peer: SocketAddr, queue: Option<SendfileQueue>) -> Router {
    let checked = server.clone();
    let health = async move || {
        let (status, text) = match tokio::task::block_in_place(|| checked.config()) {
            Ok(_) => (StatusCode::OK, "ok\n"),
            Err(_) => (StatusCode::INTERNAL_SERVER_ERROR, "bad configuration\n"),
        };
        log(format!("{} {peer} - GET /healthz {}", random_hex::<8>(), status.as_u16()));
        (status, text)
    };
    Router::new().route("/healthz", get(health)).fallback(async move |mut request: Request| {
        if let Some(queue) = queue {
            request.extensions_mut().insert(queue);
        }
        let answer = tokio::task::spawn_blocking(move || answer(&server, request, peer)).await;
        answer.unwrap_or_else(|_| errors::response(&Error::fault("the server failed; see its log"), &Trace::default()))
    })
}

fn answer(server: &Server, request: Request, peer: SocketAddr) -> Response {
    let start = Instant::now();
    // The query is left out, in case a client has put a token there.
    let line = format!("{:.20} {:.1000}", request.method().as_str(), request.uri().path());
    crate::trace::line(|| format!("request: {line}"));
    let mut trace = Trace { id: random_hex::<8>(), ..Trace::default() };
    let admitted = Authorized::admit(server, request, peer.ip(), &mut trace);
    let (response, cause) = match admitted.and_then(|request| route(request, &trace.method, &trace.route)) {
        Ok(response) => (response, String::new()),
        Err(mut error) => {
            // After a 404 from this route, git-lfs turns its check of locks off in the user's configuration for good.
            if error.status == Status::NOT_FOUND && trace.route == "locks/verify" {
                error.status = Status::FORBIDDEN;
            }
            (errors::response(&error, &trace), format!(" {error}"))
        }
    };
    let (user, status) = (trace.user.as_deref().unwrap_or("-"), response.status().as_u16());
    log(format!("{} {peer} {user} {line} {status} {}ms{cause}", trace.id, start.elapsed().as_millis()));
    response
}

fn route(request: Authorized, method: &Method, path: &str) -> Result<Response> {
    match (method.as_str(), path.split('/').collect::<Vec<_>>().as_slice()) {
        ("POST", ["objects", "batch"]) => batch::answer(request.api()?),
        ("POST", ["objects", "verify"]) => objects::verify(request),
        ("POST", ["objects"]) => legacy::start_upload(request.api()?),
        ("HEAD", ["objects", oid]) if request.header(tus::RESUMABLE).is_some() => tus::head(&request, oid),
        ("PATCH", ["objects", oid]) => tus::patch(request, oid),
        ("GET" | "HEAD", ["objects", oid]) => match request.media() {
            Media::Framed => legacy::framed_download(request, oid),
            Media::Metadata => legacy::metadata(&request, oid),
            Media::LfsJson if request.scope == Scope::Api => legacy::describe(&request, oid),
            _ => objects::download(request, oid),
        },
        ("PUT", ["objects", oid]) if request.media() == Media::Framed => legacy::upload(request, oid),
        ("PUT", ["objects", oid]) => objects::upload(request, oid),
        ("OPTIONS", ["objects", oid]) => legacy::preflight(&request, oid),
        ("POST", ["locks"]) => locks::create(request.api()?),
        ("GET", ["locks"]) => locks::list(&request.api()?),
        ("POST", ["locks", "verify"]) => locks::verify(request.api()?),
        ("POST", ["locks", id, "unlock"]) => locks::unlock(request.api()?, id),
        ("GET", [""]) => operation::repository(&request.api()?),
        ("GET", ["operation-lock"]) => operation::show(&request.api()?),
        ("DELETE", ["operation-lock"]) => operation::force_off(&request.api()?),
        _ => Err(Error::not_found(format!("the API has no {method} {}", quoted(path)))),
    }
}
