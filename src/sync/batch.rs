//! The `batch` request, which asks the server what to do about each object.

use std::collections::HashMap;
use std::io;

use super::connection::Connection;
use super::transfer::{Refusal, Transfer};
use crate::object::Oid;
use crate::protocol::request::Batch;
use crate::protocol::{Request, Status};
use crate::text::decimal;

/// git-lfs sends 100 objects at a time, so that is all that another server can be expected to take.
const FOREIGN_BATCH_SIZE: usize = 100;
const BATCH_SIZE: usize = 2000;

/// The refusals of a whole batch that a single object can cause.
const ABOUT_ONE_OBJECT: [Status; 5] =
    [Status::BAD_REQUEST, Status::NOT_FOUND, Status::GONE, Status::TOO_LARGE, Status::UNPROCESSABLE];

/// How the server wants one object transferred.
#[derive(Clone, Default)]
pub struct Action {
    /// How much of an upload the server has already.
    pub offset: u64,
    /// The `id=` and `token=` that some servers want back in each request about the object.
    pub credentials: Vec<String>,
    /// Our server answers so for an object that it cannot send.
    pub has_expired: bool,
}

/// The server's answer for an object: `None` for nothing to do.
pub type Answer = Result<Option<Action>, Refusal>;

/// Whether the server would send the object.
pub fn is_offered(answer: &Answer) -> bool {
    matches!(answer, Ok(Some(action)) if !action.has_expired)
}

/// Returns an answer for each of the transfers.
pub fn ask(connection: &mut Connection, transfers: &[&Transfer], on_ref: Option<&str>) -> io::Result<Vec<Answer>> {
    let size = if connection.capabilities.is_foreign() { FOREIGN_BATCH_SIZE } else { BATCH_SIZE };
    let mut answers = ask_in_batches(connection, transfers, size, on_ref)?;
    // One object that is too large or is not what its pointer says can make the server refuse its whole batch. It must not
    // stop the rest. But a part of a push that exceeds a quota would only take the room that is left.
    let may_be_about_one =
        |answer: &Answer| answer.as_ref().is_err_and(|refusal| ABOUT_ONE_OBJECT.contains(&refusal.status));
    if transfers.len() > 1 && answers.iter().any(may_be_about_one) {
        answers = ask_in_batches(connection, transfers, 1, on_ref)?;
    }
    Ok(answers)
}

fn ask_in_batches(
    connection: &mut Connection,
    transfers: &[&Transfer],
    size: usize,
    on_ref: Option<&str>,
) -> io::Result<Vec<Answer>> {
    let request = Request::Batch(Batch {
        hash_algorithm: Some("sha256".to_owned()),
        on_ref: on_ref.map(str::to_owned),
        wants_offsets: connection.capabilities.resume,
    });
    let batches: Vec<&[&Transfer]> = transfers.chunks(size).collect();
    let mut answers = Vec::with_capacity(transfers.len());
    connection.pipeline(
        &batches,
        batches.len(),
        |batch, requests| {
            requests.begin(&request, &[])?;
            for Transfer { object, .. } in batch.iter() {
                requests.packets.line(&format!("{} {}", object.oid, object.size))?;
            }
            requests.packets.finish().map(Some)
        },
        |batch, (), reply| {
            if let Some(refusal) = reply.refusal()? {
                answers.extend(batch.iter().map(|_| Err(refusal.clone())));
                return Ok(());
            }
            let actions: HashMap<Oid, Option<Action>> = reply.lines()?.iter().filter_map(|line| parse(line)).collect();
            // Silence about an object must not pass for success.
            let ignored = || Refusal {
                status: Status::SERVER_ERROR,
                message: "the server's batch did not mention it".to_owned(),
            };
            answers.extend(batch.iter().map(|transfer| actions.get(&transfer.object.oid).cloned().ok_or_else(ignored)));
            Ok(())
        },
    )?;
    Ok(answers)
}

/// `OID SIZE ACTION [KEY=VALUE...]`.
fn parse(line: &str) -> Option<(Oid, Option<Action>)> {
    let [oid, _size, verb @ ("upload" | "download" | "noop"), words @ ..] = &line.split(' ').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let mut action = Action::default();
    for word in words {
        match word.split_once('=') {
            Some(("offset", value)) => action.offset = decimal(value)?,
            Some(("id" | "token", _)) => action.credentials.push(word.to_string()),
            Some(("expires-at", time)) => action.has_expired = time.starts_with("1970-"),
            _ => {}
        }
    }
    Some((Oid::parse(oid).ok()?, (*verb != "noop").then_some(action)))
}
