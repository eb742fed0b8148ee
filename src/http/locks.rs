//! The locking API. Each lock also has the fields of the first proposal, which today's clients ignore.

use std::collections::HashMap;

use axum::response::Response;
use serde::Deserialize;
use serde_json::{Value, json};

use super::reply;
use super::request::{Authorized, Ref, ref_name};
use crate::protocol::Status;
use crate::protocol::request::LockFilter;
use crate::service::{OthersLocks, Result};
use crate::store::{Lock, LockId};
use crate::sys;

pub fn to_json(lock: &Lock) -> Value {
    json!({
        "id": lock.id,
        "path": lock.path,
        "locked_at": lock.locked_at,
        "owner": {"name": lock.owner},
        "committer": {"name": lock.owner, "email": ""},
        "commit_sha": lock.commit.as_deref().unwrap_or_default(),
    })
}

pub fn create(mut request: Authorized) -> Result<Response> {
    #[derive(Deserialize)]
    struct Params {
        path: String,
        #[serde(rename = "ref")]
        on_ref: Option<Ref>,
        latest_remote_commit: Option<String>,
    }
    let params: Params = request.json()?;
    let commit = params.latest_remote_commit.as_deref().filter(|commit| !commit.is_empty());
    let lock = request.session.lock(&params.path, ref_name(params.on_ref.as_ref()), commit)?;
    Ok(reply::json(Status::CREATED, &json!({"lock": to_json(&lock)})))
}

pub fn list(request: &Authorized) -> Result<Response> {
    let query: HashMap<_, _> = form_urlencoded::parse(request.head.uri.query().unwrap_or("").as_bytes()).collect();
    let filter = LockFilter::from_arguments(|key| query.get(key).map(ToString::to_string));
    let found = request.session.list_locks(&filter)?;
    Ok(page(json!({"locks": found.locks.iter().map(to_json).collect::<Value>()}), found.next))
}

pub fn verify(mut request: Authorized) -> Result<Response> {
    #[derive(Deserialize)]
    struct Params {
        cursor: Option<String>,
        limit: Option<serde_json::Number>,
    }
    let Params { cursor, limit } = request.json()?;
    request.session.check_writer().map_err(|error| request.session.refusal("verify-locks", error))?;
    let limit = limit.map(|limit| limit.to_string());
    let found = request.session.list_locks(&LockFilter { cursor, limit, ..LockFilter::default() })?;
    let side =
        |ours| found.locks.iter().filter(|lock| request.session.owns(lock) == ours).map(to_json).collect::<Value>();
    Ok(page(json!({"ours": side(true), "theirs": side(false)}), found.next))
}

fn page(mut body: Value, next: Option<LockId>) -> Response {
    if let Some(next) = next {
        body["next_cursor"] = json!(next);
    }
    reply::json(Status::OK, &body)
}

pub fn unlock(mut request: Authorized, id: &str) -> Result<Response> {
    #[derive(Deserialize)]
    struct Params {
        force: Option<bool>,
    }
    let Params { force } = request.json()?;
    let others = if force == Some(true) { OthersLocks::Force } else { OthersLocks::Refuse };
    let mut lock = to_json(&request.session.unlock(id, others)?);
    lock["unlocked_at"] = json!(sys::now());
    Ok(reply::json(Status::OK, &json!({"lock": lock})))
}
