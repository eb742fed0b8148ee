//! The two generations of the objects API that came before batches, as translations of today's.

use std::time::Duration;

use axum::response::Response;
use serde_json::{Value, json};

use super::batch::{self, Described};
use super::call::Call;
use super::{body, objects, reply};
use crate::access::Direction;
use crate::object::Object;
use crate::service::{Action, Result};
use crate::text::random_hex;

fn stored(call: &Call, oid: &str) -> Result<Object> {
    let (oid, expected) = objects::readable(call, oid)?;
    Ok(Object { oid, size: call.session.size(oid, expected)? })
}

fn with_links(call: &Call, object: Object, action: Action) -> Result<Value> {
    let mut links = json!(batch::links(call, object, action, Duration::ZERO)?);
    links["self"] = json!({"href": format!("{}/objects/{}", call.session.href()?, object.oid)});
    Ok(json!({"oid": object.oid, "size": object.size, "_links": links}))
}

/// `GET objects/OID` of the API with `_links`.
pub fn describe(call: &Call, oid: &str) -> Result<Response> {
    Ok(reply::json(200, &with_links(call, stored(call, oid)?, Action::Download)?))
}

/// `POST objects` of the API with `_links`.
pub fn start_upload(mut call: Call) -> Result<Response> {
    let object = call.json::<Described>()?.parse()?;
    Ok(match call.session.batch(Direction::Upload, None, &[object])?.remove(0)? {
        Action::Upload => reply::json(202, &with_links(&call, object, Action::Upload)?),
        _ => reply::json(200, &with_links(&call, object, Action::Download)?),
    })
}

/// Git Media's `GET objects/OID`: the bytes, after a line that the media type announces.
pub fn framed_download(call: Call, oid: &str) -> Result<Response> {
    let (oid, expected) = objects::readable(&call, oid)?;
    let content = call.session.get(oid, expected, 0)?;
    objects::note_download(&call, oid);
    let mark = format!("git-media.{}", random_hex::<30>());
    let line = format!("--{mark}\n");
    let (media_type, length) = (format!("application/vnd.git-media; header={mark}"), line.len() as u64 + content.size);
    let headers = [("content-type", &*media_type), ("content-length", &length.to_string())];
    Ok(reply::new(200, &headers, body::outgoing(call, line, content.reader, 0..content.size)))
}

/// Git Media's `GET objects/OID` for JSON.
pub fn metadata(call: &Call, oid: &str) -> Result<Response> {
    Ok(reply::json_as("application/vnd.git-media+json", 200, &stored(call, oid)?))
}

/// Git Media's `PUT objects/OID`.
pub fn upload(mut call: Call, oid: &str) -> Result<Response> {
    let object = objects::announced(&call, oid)?;
    let existed = call.session.size(object.oid, Some(object.size)).is_ok();
    call.session.put(object, &mut call.body).map_err(objects::mismatch_as_conflict)?;
    Ok(reply::empty(if existed { 200 } else { 201 }))
}

/// Git Media's `OPTIONS objects/OID`: whether a PUT would be let in.
pub fn preflight(call: &Call, oid: &str) -> Result<Response> {
    objects::writable(call, oid).map(|_| reply::empty(200))
}
