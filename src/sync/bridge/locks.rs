//! The locks API of HTTP, turned into the requests that git-lfs itself would send over SSH.

use anyhow::{Result, bail};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::server::Reply;
use crate::protocol::Status;
use crate::sync::locks::{Lock, ask};
use crate::sync::remote::Remote;

/// `route` is what follows `locks` in the path.
pub fn answer(remote: &mut Remote, method: &str, route: &[&str], query: &str, body: &[u8]) -> Result<Reply> {
    let body: Value = if method == "GET" { Value::Null } else { serde_json::from_slice(body)? };
    let on_ref = ("refname", body["ref"]["name"].as_str());
    let outcome = match (method, route) {
        ("POST", []) => ask(remote, "lock", &[("path", body["path"].as_str()), on_ref])?,
        ("POST", [id, "unlock"]) => ask(remote, &format!("unlock {id}"), &[on_ref])?,
        ("POST", ["verify"]) => {
            let limit = body["limit"].as_u64().map(|limit| limit.to_string());
            ask(remote, "list-lock", &[on_ref, ("cursor", body["cursor"].as_str()), ("limit", limit.as_deref())])?
        }
        ("GET", []) => {
            let decode = |value: &str| percent_decode_str(&value.replace('+', " ")).decode_utf8_lossy().into_owned();
            let pairs: Vec<_> = query
                .split('&')
                .filter_map(|pair| pair.split_once('='))
                .map(|(key, value)| (key, decode(value)))
                .collect();
            ask(
                remote,
                "list-lock",
                &pairs.iter().map(|(key, value)| (*key, Some(value.as_str()))).collect::<Vec<_>>(),
            )?
        }
        _ => bail!("there is no such request about locks"),
    };
    let (locks, next) = match outcome {
        Ok(page) => page,
        // git-lfs acts on these three statuses as it does over SSH. With 200, it shows the message in the same words too.
        Err(refusal)
            if route == ["verify"]
                && matches!(refusal.status, Status::FORBIDDEN | Status::NOT_FOUND | Status::NOT_IMPLEMENTED) =>
        {
            return Ok((refusal.status, json!({"message": refusal.message})));
        }
        Err(refusal) => return Ok((Status::OK, json!({"message": refusal.message}))),
    };
    let of = |whose: &str| locks.iter().filter(|lock| lock.whose == whose).collect::<Vec<&Lock>>();
    let body = match (method, route) {
        ("GET", _) => json!({"locks": locks, "next_cursor": next}),
        (_, ["verify"]) => json!({"ours": of("ours"), "theirs": of("theirs"), "next_cursor": next}),
        _ => json!({"lock": locks.first()}),
    };
    Ok((Status::OK, body))
}
