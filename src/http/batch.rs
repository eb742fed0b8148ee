//! `POST objects/batch`.

use std::collections::BTreeMap;

use axum::response::Response;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::call::{Call, Ref, ref_name};
use super::reply;
use crate::access::{Direction, Scope};
use crate::service::{self, Action, Error, Link, Result};
use crate::store::Object;

#[derive(Deserialize)]
struct Request {
    operation: Direction,
    transfers: Option<Vec<String>>,
    #[serde(rename = "ref")]
    on_ref: Option<Ref>,
    hash_algo: Option<String>,
    objects: Vec<Described>,
}

/// An object as the client wrote it, so that a bad one fails alone and can be repeated in the reply.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Described {
    oid: Value,
    size: Value,
}

impl Described {
    pub fn parse(&self) -> Result<Object> {
        let oid = self.oid.as_str().map_or_else(|| self.oid.to_string(), str::to_owned);
        service::parse_object(&oid, &self.size.to_string()).map_err(Error::invalid)
    }
}

#[derive(Serialize)]
struct Reply<'a> {
    transfer: &'a str,
    hash_algo: &'a str,
    objects: Vec<Answer<'a>>,
}

#[derive(Serialize)]
struct Answer<'a> {
    #[serde(flatten)]
    object: &'a Described,
    #[serde(skip_serializing_if = "Option::is_none")]
    authenticated: Option<bool>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    actions: Links,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Value>,
}

pub type Links = BTreeMap<&'static str, Link>;

pub fn answer(mut call: Call) -> Result<Response> {
    let request: Request = call.json()?;
    if request.objects.len() > service::MAX_BATCH {
        return Err(service::too_many_objects());
    } else if request.transfers.is_some_and(|names| !names.is_empty() && !names.iter().any(|name| name == "basic")) {
        return Err(Error::invalid("this server has only the basic transfer, which the request does not offer"));
    }
    let algorithm = service::check_hash_algorithm(request.hash_algo.as_deref());
    let parsed: Vec<_> = request.objects.iter().map(|object| algorithm.clone().and_then(|()| object.parse())).collect();
    let valid: Vec<_> = parsed.iter().flatten().copied().collect();
    let mut actions = call.session.batch(request.operation, ref_name(request.on_ref.as_ref()), &valid)?.into_iter();
    let outcomes: Vec<_> = (parsed.into_iter())
        .map(|object| links(&call, object?, actions.next().expect("one action for each valid object")?))
        .collect();

    if let (Direction::Upload, Some(Err(first))) = (request.operation, outcomes.first())
        && outcomes.iter().all(Result::is_err)
    {
        let too_large = outcomes.iter().all(|outcome| outcome.as_ref().is_err_and(|error| error.status == 413));
        return Err(if too_large { first.clone() } else { Error::invalid(first) });
    }
    let answer = |(object, outcome): (_, Result<Links>)| Answer {
        object,
        authenticated: outcome.is_ok().then_some(true),
        error: outcome.as_ref().err().map(|error| json!({"code": error.status, "message": error.message})),
        actions: outcome.unwrap_or_default(),
    };
    let objects = request.objects.iter().zip(outcomes).map(answer).collect();
    Ok(reply::json(200, &Reply { transfer: "basic", hash_algo: "sha256", objects }))
}

/// The requests that carry an action out, each with a token for it alone.
pub fn links(call: &Call, object: Object, action: Action) -> Result<Links> {
    let scopes: &[_] = match action {
        Action::Upload => &[("upload", Scope::Upload(object)), ("verify", Scope::Verify(object))],
        Action::Download => &[("download", Scope::Download(object))],
        Action::Nothing => &[],
    };
    scopes.iter().map(|&(name, scope)| Ok((name, call.session.link(&call.signer, scope)?))).collect()
}
