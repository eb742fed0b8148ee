//! The two generations of the objects API that came before batches, as translations of today's.

use std::time::Duration;

use axum::response::Response;
use serde_json::{Value, json};

use super::batch::{self, Described};
use super::request::Authorized;
use super::{objects, outgoing, reply};
use crate::object::{Direction, Object};
use crate::protocol::Status;
use crate::service::{Action, Result};
use crate::text::random_hex;

fn stored(request: &Authorized, oid: &str) -> Result<Object> {
    let (oid, expected) = objects::readable(request, oid)?;
    Ok(Object { oid, size: request.session.size(oid, expected)? })
}

fn with_links(request: &Authorized, object: Object, action: Action) -> Result<Value> {
    let mut links = json!(batch::links(request, object, action, Duration::ZERO)?);
    links["self"] = json!({"href": format!("{}/objects/{}", request.session.href()?, object.oid)});
    Ok(json!({"oid": object.oid, "size": object.size, "_links": links}))
}

/// `GET objects/OID` of the API with `_links`.
pub fn describe(request: &Authorized, oid: &str) -> Result<Response> {
    Ok(reply::json(Status::OK, &with_links(request, stored(request, oid)?, Action::Download)?))
}

/// `POST objects` of the API with `_links`.
pub fn start_upload(mut request: Authorized) -> Result<Response> {
    let object = request.json::<Described>()?.parse()?;
    Ok(match request.session.batch(Direction::Upload, None, &[object])?.remove(0)? {
        upload @ Action::Upload { .. } => reply::json(Status::ACCEPTED, &with_links(&request, object, upload)?),
        _ => reply::json(Status::OK, &with_links(&request, object, Action::Download)?),
    })
}

/// Git Media's `GET objects/OID`: the bytes, after a line that the media type announces.
pub fn framed_download(request: Authorized, oid: &str) -> Result<Response> {
    let (oid, expected) = objects::readable(&request, oid)?;
    let content = request.session.get(oid, expected, 0)?;
    let mark = format!("git-media.{}", random_hex::<30>());
    let line = format!("--{mark}\n");
    let (media_type, length) = (format!("application/vnd.git-media; header={mark}"), line.len() as u64 + content.size);
    let headers = [("content-type", &*media_type), ("content-length", &length.to_string())];
    let whole = 0..content.size;
    Ok(reply::new(Status::OK, &headers, outgoing::body(request, line, oid, content, whole)))
}

/// Git Media's `GET objects/OID` for JSON.
pub fn metadata(request: &Authorized, oid: &str) -> Result<Response> {
    Ok(reply::json_as("application/vnd.git-media+json", Status::OK, &stored(request, oid)?))
}

/// Git Media's `PUT objects/OID`.
pub fn upload(mut request: Authorized, oid: &str) -> Result<Response> {
    let object = objects::announced(&request, oid)?;
    let existed = request.session.size(object.oid, Some(object.size)).is_ok();
    request.session.put(object, &mut request.body).map_err(objects::mismatch_as_conflict)?;
    Ok(reply::empty(if existed { Status::OK } else { Status::CREATED }))
}

/// Git Media's `OPTIONS objects/OID`: whether a PUT would be let in.
pub fn preflight(request: &Authorized, oid: &str) -> Result<Response> {
    objects::writable(request, oid).map(|_| reply::empty(Status::OK))
}
