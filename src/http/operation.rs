//! The operation lock as a resource of its own, and as part of the repository's.

use axum::response::Response;
use serde_json::{Value, json};

use super::reply;
use super::request::Authorized;
use crate::protocol::Status;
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

pub fn repository(request: &Authorized) -> Result<Response> {
    let href = request.session.href()?;
    let mut body = json!({"name": request.session.repo.name, "links": [{"rel": "self", "href": href}]});
    if let Some(operation) = request.session.store()?.operation_lock().holder()? {
        body["lock"] = to_json(&operation, &href);
    }
    Ok(reply::json(Status::OK, &body))
}

pub fn show(request: &Authorized) -> Result<Response> {
    Ok(reply::json(Status::OK, &to_json(&request.session.operation()?, &request.session.href()?)))
}

pub fn force_off(request: &Authorized) -> Result<Response> {
    request.session.force_off_operation().map(|_| reply::empty(Status::NO_CONTENT))
}
