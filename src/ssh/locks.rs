//! The requests about file locks.

use super::reply::{self, Reply};
use crate::protocol::Status;
use crate::protocol::request::LockFilter;
use crate::service::{OthersLocks, Result, Session};

pub fn lock(session: &Session, path: &str, on_ref: Option<&str>) -> Result<Reply> {
    let lock = session.lock(path, on_ref, None)?;
    Ok(Reply::lock(Status::CREATED, &lock))
}

pub fn unlock(session: &Session, id: &str) -> Result<Reply> {
    // git-lfs never sends `force`, even for `unlock --force`.
    let lock = session.unlock(id, OthersLocks::Force)?;
    Ok(Reply::lock(Status::OK, &lock))
}

pub fn list(session: &Session, filter: &LockFilter) -> Result<Reply> {
    let page = session.list_locks(filter)?;
    let lines = page.locks.iter().flat_map(|lock| {
        let id = &lock.id;
        [
            format!("lock {id}"),
            format!("path {id} {}", lock.path),
            format!("locked-at {id} {}", lock.locked_at),
            format!("ownername {id} {}", lock.owner),
            format!("owner {id} {}", if session.owns(lock) { "ours" } else { "theirs" }),
        ]
    });
    let arguments = page.next.iter().map(|next| format!("next-cursor={next}")).collect();
    Ok(Reply { arguments, body: reply::Body::Lines(lines.collect()), ..Reply::ok() })
}
