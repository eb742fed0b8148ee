//! Building responses.

use axum::body::Body;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use serde::Serialize;

use crate::protocol::Status;

pub const LFS_JSON: &str = "application/vnd.git-lfs+json";

pub fn new(status: Status, headers: &[(&'static str, &str)], body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = StatusCode::from_u16(status.0).expect("our statuses have three digits");
    for (name, value) in headers {
        response.headers_mut().insert(*name, HeaderValue::from_str(value).expect("our header values are ASCII"));
    }
    response
}

pub fn empty(status: Status) -> Response {
    new(status, &[], Body::empty())
}

pub fn json(status: Status, value: &impl Serialize) -> Response {
    json_as(LFS_JSON, status, value)
}

pub fn json_as(media_type: &str, status: Status, value: &impl Serialize) -> Response {
    let body = serde_json::to_vec(value).expect("replies are plain data");
    new(status, &[("content-type", media_type), ("cache-control", "no-store")], body.into())
}
