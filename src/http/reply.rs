//! Responses, and the JSON form of an error.

use axum::body::Body;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::Response;
use serde::Serialize;
use serde_json::json;

use super::call::Trace;
use super::{locks, operation};
use crate::protocol::Status;
use crate::service::{Detail, Error};

pub const LFS_JSON: &str = "application/vnd.git-lfs+json";

pub fn new(status: u16, headers: &[(&'static str, &str)], body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = StatusCode::from_u16(status).expect("our statuses have three digits");
    for (name, value) in headers {
        response.headers_mut().insert(*name, HeaderValue::from_str(value).expect("our header values are ASCII"));
    }
    response
}

pub fn empty(status: u16) -> Response {
    new(status, &[], Body::empty())
}

pub fn json(status: u16, value: &impl Serialize) -> Response {
    json_as(LFS_JSON, status, value)
}

pub fn json_as(media_type: &str, status: u16, value: &impl Serialize) -> Response {
    let body = serde_json::to_vec(value).expect("replies are plain data");
    new(status, &[("content-type", media_type), ("cache-control", "no-store")], body.into())
}

pub fn error(error: &Error, trace: &Trace) -> Response {
    let mut body = match error.detail.as_deref() {
        Some(Detail::Lock(lock)) => json!({"lock": locks::to_json(lock)}),
        Some(Detail::Operation(held)) => operation::to_json(held, trace.href.as_deref().unwrap_or_default()),
        Some(Detail::CommitNeeded(commit)) => json!({"commit_needed": commit}),
        Some(Detail::Transient | Detail::Incomplete) | None => json!({}),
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
    let mut response = json(error.status.code(), &body);
    let headers: &[_] = match error.status {
        Status::Unauthorized => &[("lfs-authenticate", "Basic realm=\"Git LFS\"")],
        Status::Locked | Status::TooManyRequests | Status::Unavailable => &[("retry-after", "2")],
        _ => &[],
    };
    for (name, value) in headers {
        response.headers_mut().insert(*name, HeaderValue::from_static(value));
    }
    response
}
