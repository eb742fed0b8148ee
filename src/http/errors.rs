//! The JSON form of an error.

use axum::http::{HeaderValue, Method};
use axum::response::Response;
use serde_json::json;

use super::request::Trace;
use super::{locks, operation, reply, tus};
use crate::protocol::Status;
use crate::service::{Detail, Error};

pub fn response(error: &Error, trace: &Trace) -> Response {
    let mut body = match error.detail.as_deref() {
        Some(Detail::Lock(lock)) => json!({"lock": locks::to_json(lock)}),
        Some(Detail::Operation(held)) => operation::to_json(held, trace.href.as_deref().unwrap_or_default()),
        Some(Detail::CommitNeeded(commit)) => json!({"commit_needed": commit.as_str()}),
        Some(Detail::Transient | Detail::Incomplete | Detail::Unavailable(_)) | None => json!({}),
    };
    body["message"] = json!(error.message);
    body["request_id"] = json!(trace.id);
    // What the first lock API had in its errors.
    if trace.route.1.starts_with("locks") {
        body["error"] = json!(error.message);
        if trace.route.0 == Method::GET && error.status.is_server_error() {
            body["locks"] = json!([]);
        }
    }
    let mut response = reply::json(error.status, &body);
    let headers: &[_] = match error.status {
        Status::UNAUTHORIZED => &[("lfs-authenticate", "Basic realm=\"Git LFS\"")],
        Status::PRECONDITION_FAILED => &[("tus-version", tus::VERSION)],
        Status::LOCKED | Status::TOO_MANY_REQUESTS | Status::UNAVAILABLE => &[("retry-after", "2")],
        _ => &[],
    };
    let of_tus = (trace.route.0 == Method::PATCH || error.status == Status::PRECONDITION_FAILED)
        .then_some(&("tus-resumable", tus::VERSION));
    for (name, value) in headers.iter().chain(of_tus) {
        response.headers_mut().insert(*name, HeaderValue::from_static(value));
    }
    response
}
