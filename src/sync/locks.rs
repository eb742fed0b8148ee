//! The requests about locks.

use anyhow::Result;
use serde::Serialize;
use serde_json::{Value, json};

use super::remote::Remote;
use super::transfer::Refusal;
use crate::protocol::Request;

/// A lock, in the form of the HTTP API.
#[derive(Default, Serialize)]
pub struct Lock {
    id: String,
    pub path: String,
    locked_at: String,
    pub owner: Value,
    /// `ours` or `theirs`, if the server says.
    #[serde(skip)]
    pub whose: String,
}

/// The locks in a reply, and the cursor for the next page.
pub type Page = (Vec<Lock>, Option<String>);

/// Sends a request to lock, to unlock or to list locks.
pub fn ask(remote: &mut Remote, request: &Request) -> Result<Result<Page, Refusal>> {
    remote.exchange(request, |reply| {
        if let Some(refusal) = reply.refusal()? {
            return Ok(Err(refusal));
        }
        // One lock is in the arguments. A list has the same fields in its lines, as `FIELD ID VALUE`.
        let mut locks = Vec::new();
        if let Some(id) = reply.head.argument("id") {
            for field in ["path", "locked-at", "ownername"] {
                set_field(&mut locks, field, id, reply.head.argument(field).unwrap_or_default());
            }
        }
        for line in reply.lines()? {
            if let [field, id, value] = line.splitn(3, ' ').collect::<Vec<_>>()[..] {
                set_field(&mut locks, field, id, value);
            }
        }
        Ok(Ok((locks, reply.head.argument("next-cursor").map(str::to_owned))))
    })
}

fn set_field(locks: &mut Vec<Lock>, field: &str, id: &str, value: &str) {
    let mut lock = locks.pop_if(|last| last.id == id).unwrap_or(Lock { id: id.to_owned(), ..Lock::default() });
    match field {
        "path" => lock.path = value.to_owned(),
        "locked-at" => lock.locked_at = value.to_owned(),
        "ownername" => lock.owner = json!({"name": value}),
        "owner" => lock.whose = value.to_owned(),
        _ => {}
    }
    locks.push(lock);
}
