//! The basic transfer: `GET`, `HEAD` and `PUT objects/OID`, and verify.

use std::ops::Range;

use axum::body::Body;
use axum::http::header;
use axum::response::Response;

use super::batch::Described;
use super::request::Authorized;
use super::{outgoing, reply};
use crate::access::Scope;
use crate::object::{Object, Oid, parse_size};
use crate::protocol::Status;
use crate::service::{Error, Result};
use crate::text::decimal;

fn parse_oid(text: &str) -> Result<Oid> {
    Oid::parse(text).map_err(Error::invalid)
}

/// git-lfs takes a 422 from any request of a transfer for a hint about `Content-Type`. It then drops the object and
/// reports success, so bytes or sizes that do not match get 409 instead.
pub fn mismatch_as_conflict(error: Error) -> Error {
    if error.status == Status::UNPROCESSABLE { Error { status: Status::CONFLICT, ..error } } else { error }
}

/// The oid if the token may download it, and the size that the token names.
pub fn readable(request: &Authorized, oid: &str) -> Result<(Oid, Option<u64>)> {
    let oid = parse_oid(oid)?;
    match request.scope {
        Scope::Api => Ok((oid, None)),
        Scope::Download(object) if object.oid == oid => Ok((oid, Some(object.size))),
        _ => Err(request.out_of_scope()),
    }
}

/// The same for an upload.
pub fn writable(request: &Authorized, oid: &str) -> Result<(Oid, Option<u64>)> {
    let oid = parse_oid(oid)?;
    match request.scope {
        // With no batch before it, nothing has named a ref.
        Scope::Api => {
            request.session.may_write_ref(None).map_err(|error| request.session.refusal("upload", error))?;
            Ok((oid, None))
        }
        Scope::Upload(object) if object.oid == oid => Ok((oid, Some(object.size))),
        _ => Err(request.out_of_scope()),
    }
}

pub fn download(request: Authorized, oid: &str) -> Result<Response> {
    let (oid, expected) = readable(&request, oid)?;
    let range = match request.header(header::RANGE) {
        Some(range) => parse_range(range, request.session.size(oid, expected).map_err(mismatch_as_conflict)?),
        None => None,
    };
    if let Some(range) = range.as_ref().filter(|range| range.is_empty()) {
        let place = format!("bytes */{}", range.end);
        return Ok(reply::new(Status::RANGE_NOT_SATISFIABLE, &[("content-range", &place)], Body::empty()));
    }
    let offset = range.as_ref().map_or(0, |range| range.start);
    let content = request.session.get(oid, expected, offset).map_err(mismatch_as_conflict)?;
    let place = range.as_ref().map(|range| format!("bytes {}-{}/{}", range.start, range.end - 1, content.size));
    let range = range.unwrap_or(0..content.size);
    let (tag, length) = (format!("\"{oid}\""), (range.end - range.start).to_string());
    let mut headers = vec![
        ("content-type", "application/octet-stream"),
        ("content-length", &length),
        ("accept-ranges", "bytes"),
        ("etag", &tag),
    ];
    headers.extend(place.as_deref().map(|place| ("content-range", place)));
    let status = if place.is_some() { Status::PARTIAL_CONTENT } else { Status::OK };
    Ok(reply::new(status, &headers, outgoing::body(request, String::new(), oid, content, range)))
}

/// One range of bytes; empty, and ending at `size`, if it lies outside. HTTP lets a server ignore all else.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    match header.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", suffix) => Some(size.saturating_sub(decimal(suffix)?)..size),
        (first, "") => Some(decimal(first)?..size),
        (first, last) => {
            let (first, last) = (decimal(first)?, decimal(last)?);
            (first <= last).then(|| first..size.min(last.saturating_add(1)))
        }
    }
}

/// The object that a PUT is to bring.
pub fn announced(request: &Authorized, oid: &str) -> Result<Object> {
    let (oid, size) = writable(request, oid)?;
    let length = request.header(header::CONTENT_LENGTH).map(parse_size).transpose().map_err(Error::bad_request)?;
    match size.or(length) {
        Some(size) => Ok(Object { oid, size }),
        None => Err(Error::new(Status::LENGTH_REQUIRED, "this upload needs a Content-Length")),
    }
}

pub fn upload(mut request: Authorized, oid: &str) -> Result<Response> {
    request.session.put(announced(&request, oid)?, &mut request.body).map_err(mismatch_as_conflict)?;
    Ok(reply::empty(Status::OK))
}

pub fn verify(mut request: Authorized) -> Result<Response> {
    request.accepts_json()?;
    let object = request.json::<Described>()?.parse()?;
    if ![Scope::Api, Scope::Verify(object)].contains(&request.scope) {
        return Err(request.out_of_scope());
    }
    request.session.verify(object).map_err(mismatch_as_conflict)?;
    Ok(reply::json(Status::OK, &object))
}
