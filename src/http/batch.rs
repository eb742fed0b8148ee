//! `POST objects/batch`.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use axum::http::header;
use axum::response::Response;
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::reply;
use super::request::{Authorized, Ref, needs_credentials, ref_name};
use crate::access::Scope;
use crate::object::{Direction, Object};
use crate::protocol::Status;
use crate::service::{self, Action, Error, Link, Result};

#[derive(Deserialize)]
struct Params {
    operation: Direction,
    transfers: Option<Capped<String>>,
    #[serde(rename = "ref")]
    on_ref: Option<Ref>,
    hash_algo: Option<String>,
    objects: Capped<Described>,
}

/// A list of which no more is kept than shows it to be too long.
struct Capped<T>(Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Capped<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Capped<T> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> std::result::Result<Self, A::Error> {
        while let Some(item) = items.next_element()? {
            self.0.extend((self.0.len() <= service::MAX_BATCH).then_some(item));
        }
        Ok(self)
    }
}

/// An object as the client wrote it, so that a bad one fails alone and can be repeated in the reply.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Described {
    oid: Box<RawValue>,
    size: Box<RawValue>,
}

impl Described {
    pub fn parse(&self) -> Result<Object> {
        let oid = serde_json::from_str(self.oid.get()).unwrap_or_else(|_| self.oid.to_string());
        Object::parse(&oid, self.size.get()).map_err(Error::invalid)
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
    oid: &'a RawValue,
    size: &'a RawValue,
    #[serde(skip_serializing_if = "Option::is_none")]
    authenticated: Option<bool>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    actions: Links,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Value>,
}

/// The actions for one object, by their names.
pub type Links = BTreeMap<&'static str, Link>;

pub fn answer(mut request: Authorized) -> Result<Response> {
    let params: Params = request.json()?;
    if params.operation == Direction::Upload && request.session.is_anonymous() {
        return Err(needs_credentials());
    }
    if params.objects.0.len() > service::MAX_BATCH {
        return Err(service::too_many_objects());
    }
    let transfer = choose_transfer(&params)?;
    let algorithm = service::check_hash_algorithm(params.hash_algo.as_deref());
    let parsed: Vec<_> =
        params.objects.0.iter().map(|object| algorithm.clone().and_then(|()| object.parse())).collect();
    let valid: Vec<_> = parsed.iter().flatten().copied().collect();
    let actions = request.session.batch(params.operation, ref_name(params.on_ref.as_ref()), &valid)?;
    let batch_time = total_transfer_time(&valid, &actions);
    let is_git_lfs = request.header(header::USER_AGENT).is_some_and(|agent| agent.starts_with("git-lfs/"));
    let mut actions = actions.into_iter();
    let outcomes: Vec<Result<Links>> = (parsed.into_iter())
        .map(|object| {
            let object = object?;
            let action = actions.next().expect("one action for each valid object")?;
            // The client picks the order, so any object may have to wait for all the others.
            let wait = batch_time.saturating_sub(service::transfer_time(object));
            let mut links = links(&request, object, action, wait)?;
            // An upload is checked as it arrives, so this round trip is only for clients that may rely on it.
            if is_git_lfs {
                links.remove("verify");
            }
            Ok(links)
        })
        .collect();

    if let (Direction::Upload, Some(Err(first))) = (params.operation, outcomes.first())
        && outcomes.iter().all(Result::is_err)
    {
        let too_large =
            outcomes.iter().all(|outcome| outcome.as_ref().is_err_and(|error| error.status == Status::TOO_LARGE));
        return Err(if too_large { first.clone() } else { Error::invalid(first) });
    }
    let objects = params.objects.0.iter().zip(outcomes).map(|(object, outcome)| Answer {
        oid: &object.oid,
        size: &object.size,
        authenticated: outcome.is_ok().then_some(true),
        error: outcome.as_ref().err().map(|error| json!({"code": error.status.0, "message": error.message})),
        actions: outcome.unwrap_or_default(),
    });
    Ok(reply::json(Status::OK, &Reply { transfer, hash_algo: "sha256", objects: objects.collect() }))
}

fn choose_transfer(params: &Params) -> Result<&'static str> {
    let offered = params.transfers.as_ref().map_or(&[][..], |Capped(names)| names);
    let offers = |transfer: &str| offered.iter().any(|name| name == transfer);
    if params.operation == Direction::Upload && offers("tus") {
        Ok("tus")
    } else if offered.is_empty() || offers("basic") {
        Ok("basic")
    } else {
        Err(Error::invalid("this server has the basic transfer, and tus for uploads, but the request offers neither"))
    }
}

fn total_transfer_time(objects: &[Object], actions: &[Result<Action>]) -> Duration {
    let mut total = Duration::ZERO;
    for (&object, action) in objects.iter().zip(actions) {
        if matches!(action, Ok(Action::Upload { .. } | Action::Download)) {
            total = total.saturating_add(service::transfer_time(object));
        }
    }
    total
}

/// The requests that carry an action out, each with a token for it alone that outlasts `wait`.
pub fn links(request: &Authorized, object: Object, action: Action, wait: Duration) -> Result<Links> {
    let scopes: &[_] = match action {
        Action::Upload { .. } => &[("upload", Scope::Upload(object)), ("verify", Scope::Verify(object))],
        Action::Download => &[("download", Scope::Download(object))],
        Action::Nothing => &[],
    };
    scopes.iter().map(|&(name, scope)| Ok((name, request.session.link(&request.signer, scope, wait)?))).collect()
}
