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
    if trace.route.starts_with("locks") {
        body["error"] = json!(error.message);
        if trace.method == Method::GET && error.status.is_server_error() {
            body["locks"] = json!([]);
        }
    }
    let mut response = reply::json(error.status, &body);
    let mut add_header = |name, value| drop(response.headers_mut().insert(name, HeaderValue::from_static(value)));
    match error.status {
        Status::UNAUTHORIZED => add_header("lfs-authenticate", "Basic realm=\"Git LFS\""),
        Status::PRECONDITION_FAILED => add_header("tus-version", tus::VERSION),
        Status::LOCKED | Status::TOO_MANY_REQUESTS | Status::UNAVAILABLE => add_header("retry-after", "2"),
        _ => {}
    }
    if trace.method == Method::PATCH || error.status == Status::PRECONDITION_FAILED {
        add_header("tus-resumable", tus::VERSION);
    }
    response
}
