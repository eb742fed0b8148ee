//! The loop of `git-lfs-transfer`: each request gets exactly one reply.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;

use anyhow::ensure;

use super::reply::{self, LARGE, Reply};
use super::siblings::Siblings;
use crate::access::Direction;
use crate::object::{Object, Oid};
use crate::protocol::{Body, Message, PacketReader, PacketWriter, Status};
use crate::service::{self, Action, Detail, Error, ListRequest, OthersLocks, Result, Session};
use crate::sys;
use crate::text::quoted;

pub fn run(session: &Session) -> anyhow::Result<()> {
    ensure!(!session.config.decline_transfer, "this host serves LFS over HTTP only (ssh.transfer is false)");
    // std's own streams have buffers: stdout would split binary data at newlines, and stdin would hide it from `poll`.
    let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    Ok(serve(session, input, output)?)
}

pub fn serve(session: &Session, input: impl Read, output: impl Write + AsFd) -> io::Result<()> {
    let mut siblings = Siblings::join(&session.repo.dir, session.direction());
    let (mut input, mut output) = (PacketReader::new(input), PacketWriter::new(output));
    output.line("version=1")?;
    output.line("locking")?;
    output.finish()?;
    loop {
        let is_dismissed = !input.has_buffered_data() && siblings.wait_for_dismissal(io::stdin().as_fd());
        // git-lfs may close the connection without `quit`.
        if is_dismissed || input.at_end()? {
            break;
        }
        match exchange(session, &mut input, &mut siblings) {
            Ok((reply, is_last)) => {
                reply.send(&mut output)?;
                if is_last {
                    break;
                }
            }
            Err(error) => {
                let _ = Reply::from(Error::bad_request(&error)).send(&mut output);
                return Err(error);
            }
        }
    }
    Ok(())
}

/// Reads one request to its end. Returns the reply, and whether the client said goodbye.
fn exchange(
    session: &Session,
    input: &mut PacketReader<impl Read>,
    siblings: &mut Siblings,
) -> io::Result<(Reply, bool)> {
    let (request, mut body) = Message::read(input)?;
    siblings.record_request(request.as_ref().map_or("", |request| &request.command));
    let streamed_reply = match &request {
        Ok(request) if request.command == "batch" => Some(batch(session, request, &mut body)),
        Ok(request) if request.command == "put-object" => Some(put(session, request, &mut body)),
        _ => None,
    };
    // Any other request is carried out only once it has arrived whole.
    body.finish()?;
    let is_last = request.as_ref().is_ok_and(|request| request.command == "quit");
    let reply = streamed_reply.unwrap_or_else(|| answer(session, &request?));
    Ok((reply.unwrap_or_else(Reply::from), is_last))
}

fn answer(session: &Session, request: &Message) -> Result<Reply> {
    match request.command.as_str() {
        "version" if request.operand == "1" => Ok(Reply::ok()),
        "version" => Err(Error::bad_request(format!("bad version {}: this server speaks 1", quoted(&request.operand)))),
        "quit" => Ok(Reply::ok()),
        "verify-object" => session.verify(object(&request.operand, request.required("size")?)?).map(|()| Reply::ok()),
        "get-object" => get(session, request),
        "lock" => session
            .lock(request.required("path")?, request.on_ref(), None)
            .map(|lock| Reply::lock(Status::Created, &lock)),
        // git-lfs 3.3.0 sends the plural before each push.
        "list-lock" | "list-locks" => list_locks(session, request),
        // git-lfs never sends `force`, even for `unlock --force`.
        "unlock" => session.unlock(&request.operand, OthersLocks::Force).map(|lock| Reply::lock(Status::Ok, &lock)),
        unknown => Err(Error::bad_request(format!("unknown command {}", quoted(unknown)))),
    }
}

fn object(oid: &str, size: &str) -> Result<Object> {
    service::parse_object(oid, size).map_err(Error::bad_request)
}

fn batch(session: &Session, request: &Message, body: &mut Body<'_, impl Read>) -> Result<Reply> {
    service::check_hash_algorithm(request.argument("hash-algo"))?;
    let mut objects = Vec::new();
    while let Some(line) = body.line()? {
        if objects.len() == service::MAX_BATCH {
            return Err(service::too_many_objects());
        }
        let mut words = line.split(' ');
        objects.push(object(words.next().unwrap_or(""), words.next().unwrap_or(""))?);
    }
    let direction = session.direction();
    let line = |(Object { oid, size }, answer): (&Object, Result<Action>)| {
        let action = match answer {
            Ok(Action::Upload) => "upload",
            Ok(Action::Nothing) => "noop",
            Err(error) if direction == Direction::Upload => return Err(error),
            // git-lfs takes `noop` for a missing object as done. This way it asks, and fails aloud.
            Ok(Action::Download) | Err(_) => "download",
        };
        Ok(format!("{oid} {size} {action}"))
    };
    let lines =
        objects.iter().zip(session.batch(direction, request.on_ref(), &objects)?).map(line).collect::<Result<_>>()?;
    Ok(Reply { arguments: vec!["hash-algo=sha256".into()], body: reply::Body::Lines(lines), ..Reply::ok() })
}

fn put(session: &Session, request: &Message, body: &mut impl Read) -> Result<Reply> {
    let object = object(&request.operand, request.required("size")?)?;
    if object.size >= LARGE {
        sys::grow_pipe(io::stdin());
    }
    session.put(object, body).map(|()| Reply::ok()).map_err(|error| match error.detail.as_deref() {
        // git-lfs sends an object again after a 429, but gives the push up after a 503.
        Some(Detail::Transient) => Error { status: Status::TooManyRequests, ..error },
        _ => error,
    })
}

fn get(session: &Session, request: &Message) -> Result<Reply> {
    if session.direction() != Direction::Download {
        return Err(session.refusal("download", Error::forbidden("get-object needs a connection for download")));
    }
    let oid = Oid::parse(&request.operand).map_err(Error::bad_request)?;
    let size = request.argument("size").map(service::parse_size).transpose().map_err(Error::bad_request)?;
    let content = session.get(oid, size, 0)?;
    Ok(Reply { arguments: vec![format!("size={}", content.size)], body: reply::Body::Object(content), ..Reply::ok() })
}

fn list_locks(session: &Session, request: &Message) -> Result<Reply> {
    let [path, id, cursor, limit] = ["path", "id", "cursor", "limit"].map(|key| request.argument(key));
    let page = session.list_locks(&ListRequest { path, id, cursor, limit })?;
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
