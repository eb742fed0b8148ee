//! The `batch` request.
//!
//! Its reply has no error for a single object, and git-lfs misreads both plain answers for one that the server lacks.
//! After `noop`, a fetch reports success. After `download`, `git lfs prune --verify-remote` deletes the last copy.
//!
//! So such an object gets a `download` that has expired already. git-lfs then fetches the others, and asks again. Once a
//! batch has nothing but such retries, it gets the error, which git-lfs shows at once.

use std::collections::HashSet;
use std::io::Read;

use super::reply::{self, Reply};
use crate::object::{Direction, Object};
use crate::protocol::Body;
use crate::protocol::request::Batch;
use crate::service::{self, Action, Error, Result, Session};

/// No client's clock is this far behind.
const EXPIRED_DOWNLOAD: &str = "download expires-at=1970-01-01T00:00:01Z";

/// This bounds a connection's memory. Forgetting an object costs its client only one more retry.
const MAX_POSTPONED: usize = 10 * service::MAX_BATCH;

/// The batches of one connection.
#[derive(Default)]
pub struct Batches {
    /// The objects whose error has not been sent yet.
    postponed: HashSet<Object>,
}

impl Batches {
    pub fn answer(&mut self, session: &Session, request: &Batch, body: &mut Body<'_, impl Read>) -> Result<Reply> {
        service::check_hash_algorithm(request.hash_algorithm.as_deref())?;
        let objects = read_objects(body)?;
        let direction = session.direction();
        let answers = session.batch(direction, request.on_ref.as_deref(), &objects)?;
        if direction == Direction::Download {
            self.postpone_or_fail(&objects, &answers)?;
        }

        let mut lines = Vec::with_capacity(objects.len());
        for (object, answer) in objects.iter().zip(answers) {
            let action = match answer {
                Ok(Action::Upload { offset: Some(offset) }) if request.wants_offsets => {
                    format!("upload offset={offset}")
                }
                Ok(Action::Upload { .. }) => "upload".into(),
                Ok(Action::Download) => "download".into(),
                Ok(Action::Nothing) => "noop".into(),
                Err(error) if direction == Direction::Upload => return Err(error),
                Err(_) => EXPIRED_DOWNLOAD.into(),
            };
            lines.push(format!("{} {} {action}", object.oid, object.size));
        }
        Ok(Reply { arguments: vec!["hash-algo=sha256".into()], body: reply::Body::Lines(lines), ..Reply::ok() })
    }

    fn postpone_or_fail(&mut self, objects: &[Object], answers: &[Result<Action>]) -> Result<()> {
        let failures =
            objects.iter().zip(answers).filter_map(|(object, answer)| Some((object, answer.as_ref().err()?)));
        let (failed, errors): (Vec<&Object>, Vec<&Error>) = failures.unzip();
        let has_only_retries =
            failed.len() == objects.len() && failed.iter().all(|object| self.postponed.contains(object));
        if has_only_retries && !failed.is_empty() {
            failed.into_iter().for_each(|object| _ = self.postponed.remove(object));
            return Err(Error::of_downloads(&errors));
        }
        if self.postponed.len() > MAX_POSTPONED {
            self.postponed.clear();
        }
        self.postponed.extend(failed);
        Ok(())
    }
}

fn read_objects(body: &mut Body<'_, impl Read>) -> Result<Vec<Object>> {
    let mut objects = Vec::new();
    while let Some(line) = body.line()? {
        if objects.len() == service::MAX_BATCH {
            return Err(service::too_many_objects());
        }
        let mut words = line.split(' ');
        let (oid, size) = (words.next().unwrap_or(""), words.next().unwrap_or(""));
        objects.push(Object::parse(oid, size).map_err(Error::bad_request)?);
    }
    Ok(objects)
}
