//! The locks API of HTTP, turned into the requests that git-lfs itself would send over SSH.

use anyhow::{Result, bail};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::server::Reply;
use crate::protocol::request::LockFilter;
use crate::protocol::{Request, Status};
use crate::sync::locks::{Lock, ask};
use crate::sync::remote::Remote;
use crate::sync::transfer::Refusal;

/// `route` is what follows `locks` in the path.
pub fn answer(remote: &mut Remote, method: &str, route: &[&str], query: &str, body: &[u8]) -> Result<Reply> {
    let body: Value = if method == "GET" { Value::Null } else { serde_json::from_slice(body)? };
    let text = |value: &Value| value.as_str().map(str::to_owned);
    let on_ref = text(&body["ref"]["name"]);
    let request = match (method, route) {
        ("POST", []) => Request::Lock { path: text(&body["path"]).unwrap_or_default(), on_ref },
        ("POST", [id, "unlock"]) => Request::Unlock { id: (*id).to_owned(), on_ref },
        ("POST", ["verify"]) => {
            let (cursor, limit) = (text(&body["cursor"]), body["limit"].as_u64().map(|limit| limit.to_string()));
            Request::ListLocks(LockFilter { refname: on_ref, cursor, limit, ..LockFilter::default() })
        }
        ("GET", []) => Request::ListLocks(LockFilter::from_arguments(|key| {
            let value = query.rsplit('&').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))?;
            Some(percent_decode_str(&value.replace('+', " ")).decode_utf8_lossy().into_owned())
        })),
        _ => bail!("there is no such request about locks"),
    };
    let (locks, next) = match ask(remote, &request)? {
        Ok(page) => page,
        Err(Refusal { status, message }) => {
            // git-lfs acts on these three statuses as it does over SSH. With 200, it shows the message in the same words too.
            let is_acted_on = matches!(status, Status::FORBIDDEN | Status::NOT_FOUND | Status::NOT_IMPLEMENTED);
            let status = if route == ["verify"] && is_acted_on { status } else { Status::OK };
            return Ok((status, json!({"message": message})));
        }
    };
    let of = |whose: &str| locks.iter().filter(|lock| lock.whose == whose).collect::<Vec<&Lock>>();
    let body = match (method, route) {
        ("GET", _) => json!({"locks": locks, "next_cursor": next}),
        (_, ["verify"]) => json!({"ours": of("ours"), "theirs": of("theirs"), "next_cursor": next}),
        _ => json!({"lock": locks.first()}),
    };
    Ok((Status::OK, body))
}
