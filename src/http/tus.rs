//! Resumable uploads with the core of the tus protocol, version 1.0.0: `HEAD` and `PATCH objects/OID`.

use axum::body::Body;
use axum::http::{HeaderName, header};
use axum::response::Response;

use super::request::Authorized;
use super::{objects, reply};
use crate::object::Object;
use crate::protocol::Status;
use crate::service::{Detail, Error, Result};
use crate::text::decimal;

pub const RESUMABLE: HeaderName = HeaderName::from_static("tus-resumable");
const OFFSET: HeaderName = HeaderName::from_static("upload-offset");
pub const VERSION: &str = "1.0.0";
const MEDIA_TYPE: &str = "application/offset+octet-stream";

/// Only the token of a batch's upload action knows the object's size.
fn object(request: &Authorized, oid: &str) -> Result<Object> {
    let version = request.header(RESUMABLE);
    if version != Some(VERSION) {
        let status = if version.is_some() { Status::PRECONDITION_FAILED } else { Status::BAD_REQUEST };
        return Err(Error::new(status, format!("this request needs the header Tus-Resumable: {VERSION}")));
    }
    match objects::writable(request, oid)? {
        (oid, Some(size)) => Ok(Object { oid, size }),
        _ => Err(Error::new(Status::LENGTH_REQUIRED, "a tus upload needs the token of a batch's upload action")),
    }
}

/// A client takes an offset that equals the size for a stored object, so only a stored object has one.
fn current_offset(request: &Authorized, object: Object) -> Result<u64> {
    if request.session.size(object.oid, Some(object.size)).is_ok() {
        return Ok(object.size);
    }
    request.session.resume_offset(object)
}

fn reply_with_offset(status: Status, object: Object, offset: u64) -> Response {
    let headers = [
        ("tus-resumable", VERSION),
        ("upload-offset", &offset.to_string()),
        ("upload-length", &object.size.to_string()),
        ("cache-control", "no-store"),
    ];
    reply::new(status, &headers, Body::empty())
}

pub fn head(request: &Authorized, oid: &str) -> Result<Response> {
    let object = object(request, oid)?;
    Ok(reply_with_offset(Status::OK, object, current_offset(request, object)?))
}

pub fn patch(mut request: Authorized, oid: &str) -> Result<Response> {
    let object = object(&request, oid)?;
    let media_type = request.header(header::CONTENT_TYPE).and_then(|value| value.split(';').next());
    if media_type.is_some_and(|found| !found.trim().eq_ignore_ascii_case(MEDIA_TYPE)) {
        let message = format!("this request's Content-Type must be {MEDIA_TYPE}");
        return Err(Error::new(Status::UNSUPPORTED_MEDIA_TYPE, message));
    }
    let offset = request.header(OFFSET).and_then(decimal);
    let offset =
        offset.ok_or_else(|| Error::bad_request("this request needs the header Upload-Offset, with a number"))?;
    let expected = current_offset(&request, object)?;
    if offset != expected {
        return Err(Error::new(Status::CONFLICT, format!("this upload is at offset {expected}, not {offset}")));
    }
    let reached = match request.session.put_resumable(object, offset, &mut request.body) {
        Ok(()) => object.size,
        // A client may send an object in several requests.
        Err(error) if matches!(error.detail.as_deref(), Some(Detail::Incomplete)) => current_offset(&request, object)?,
        Err(error) => return Err(objects::mismatch_as_conflict(error)),
    };
    Ok(reply_with_offset(Status::NO_CONTENT, object, reached))
}
