//! The error of every request: a status, and one line that names the cause and the fix.

use std::fmt::Display;

use super::unavailable::{self, Unavailable};
use crate::protocol::{Malformed, Status};
use crate::repo::id::CommitId;
use crate::store::{self, Lock, Operation};
use crate::text::printable;

pub type Result<T> = std::result::Result<T, Error>;

/// Why a request was refused, or has failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub status: Status,
    pub message: String,
    pub detail: Option<Box<Detail>>,
}

/// What a front end sends beside the message.
#[derive(Clone, Debug)]
pub enum Detail {
    /// The lock that is in the way.
    Lock(Lock),
    Operation(Operation),
    /// The commit that the client must have before it may lock.
    CommitNeeded(CommitId),
    /// The same request will probably succeed in a moment.
    Transient,
    /// The body ended before the object did.
    Incomplete,
    /// Why an object cannot be downloaded.
    Unavailable(Unavailable),
}

impl Error {
    pub fn new(status: Status, message: impl Display) -> Self {
        Self { status, message: printable(&format!("{message:#}")), detail: None }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(Status::BAD_REQUEST, message)
    }

    pub fn forbidden(message: impl Display) -> Self {
        Self::new(Status::FORBIDDEN, message)
    }

    pub fn not_found(message: impl Display) -> Self {
        Self::new(Status::NOT_FOUND, message)
    }

    pub fn too_large(message: impl Display) -> Self {
        Self::new(Status::TOO_LARGE, message)
    }

    /// An object is not what it is said to be.
    pub fn invalid(message: impl Display) -> Self {
        Self::new(Status::UNPROCESSABLE, message)
    }

    pub fn fault(message: impl Display) -> Self {
        Self::new(Status::SERVER_ERROR, message)
    }

    /// One error for several objects that cannot be downloaded. A lost object is worse than an expired one, so its
    /// status wins.
    pub fn of_downloads(errors: &[&Self]) -> Self {
        /// git-lfs asks for this many at a time, and their names fit into one packet.
        const MAX_NAMED: usize = 100;
        let causes = errors.iter().take(MAX_NAMED).filter_map(|error| match error.detail.as_deref() {
            Some(Detail::Unavailable(cause)) => Some(cause),
            _ => None,
        });
        let mut message = unavailable::describe(&causes.collect::<Vec<_>>());
        if errors.len() > MAX_NAMED {
            message += &format!("; {} more cannot be downloaded either", errors.len() - MAX_NAMED);
        }
        let status = errors.iter().map(|error| error.status).find(|&status| status != Status::GONE);
        Self::new(status.unwrap_or(Status::GONE), message)
    }

    pub(super) fn with(self, detail: Detail) -> Self {
        Self { detail: Some(Box::new(detail)), ..self }
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        let converted = Self::new(error.status(), &error);
        match error {
            store::Error::Locked(operation) => converted.with(Detail::Operation(operation)),
            store::Error::Busy(_) => converted.with(Detail::Transient),
            store::Error::Incomplete(_) => converted.with(Detail::Incomplete),
            _ => converted,
        }
    }
}

impl From<Unavailable> for Error {
    fn from(cause: Unavailable) -> Self {
        Self::new(cause.status(), unavailable::describe(&[&cause])).with(Detail::Unavailable(cause))
    }
}

impl From<Malformed> for Error {
    fn from(error: Malformed) -> Self {
        Self::new(error.status(), error)
    }
}
