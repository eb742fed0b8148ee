//! The operation lock as a resource of its own, and as part of the repository's.

use axum::response::Response;
use serde_json::{Value, json};

use super::call::Call;
use super::reply;
use crate::service::Result;
use crate::store::Operation;

/// `href` is the address of the repository's API.
pub fn to_json(operation: &Operation, href: &str) -> Value {
    let own = format!("{href}/operation-lock");
    let mut lock = operation.to_json();
    lock["links"] =
        json!([{"rel": "self", "href": own}, {"rel": "parent", "href": href}, {"rel": "delete", "href": own}]);
    lock
}

pub fn repository(call: &Call) -> Result<Response> {
    let href = call.session.href()?;
    let mut body = json!({"name": call.session.repo.name, "links": [{"rel": "self", "href": href}]});
    if let Some(operation) = call.session.store()?.operation_lock().holder()? {
        body["lock"] = to_json(&operation, &href);
    }
    Ok(reply::json(200, &body))
}

pub fn show(call: &Call) -> Result<Response> {
    Ok(reply::json(200, &to_json(&call.session.operation()?, &call.session.href()?)))
}

pub fn force_off(call: &Call) -> Result<Response> {
    call.session.force_off_operation().map(|_| reply::empty(204))
}
