//! The errors of the store.

use std::io;

use super::operation::Operation;
use crate::protocol::Status;
use crate::protocol::verify::Rejected;

pub type Result<T> = std::result::Result<T, Error>;

/// Why the store has refused something, or has failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The bytes are not the object that they were said to be.
    #[error("{0}")]
    Mismatch(String),
    /// The body ended in good order, but before the end of the object.
    #[error("{0}")]
    Incomplete(String),
    #[error("cannot resume at byte {requested}, because the server has {available} bytes of this upload")]
    WrongOffset { requested: u64, available: u64 },
    /// The stream that was to be stored failed.
    #[error("the upload broke off: {0}")]
    Source(io::Error),
    /// There is no room for the bytes.
    #[error("{0}")]
    Full(String),
    /// This account cannot write to the repository at all.
    #[error("{0}")]
    ReadOnly(String),
    #[error("the repository is locked for {0}; try again later")]
    Locked(Operation),
    #[error("the operation lock was forced off, so the work stopped; run it again to finish")]
    ForcedOff,
    /// The store answers, but asks for the request to be sent again.
    #[error("{0}")]
    Busy(String),
    /// Worth another try later.
    #[error("{0}")]
    Unavailable(String),
    /// The administrator has to fix something.
    #[error("{0}")]
    Fault(String),
}

impl Error {
    pub fn status(&self) -> Status {
        match self {
            Self::Source(_) => Status::BAD_REQUEST,
            Self::ReadOnly(_) => Status::FORBIDDEN,
            Self::Mismatch(_) | Self::Incomplete(_) => Status::UNPROCESSABLE,
            Self::WrongOffset { .. } => Status::CONFLICT,
            Self::Locked(_) => Status::LOCKED,
            Self::Fault(_) | Self::ForcedOff => Status::SERVER_ERROR,
            Self::Busy(_) | Self::Unavailable(_) => Status::UNAVAILABLE,
            Self::Full(_) => Status::INSUFFICIENT_STORAGE,
        }
    }

    #[cfg(not(feature = "s3"))]
    pub fn built_without_s3() -> Self {
        Self::Fault("git-lfs-host was built without the s3 feature on this server".into())
    }

    /// A failed system call; `what` completes "cannot ...".
    pub(super) fn io(what: &str, error: &io::Error) -> Self {
        // tempfile wraps an error to add the absolute path, which a client must not see.
        let cause = if error.get_ref().is_some() { error.kind().to_string() } else { error.to_string() };
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                Self::Full(format!("the server's disk is full ({cause}); ask its administrator to make room"))
            }
            _ => Self::Fault(format!("the server cannot {what}: {cause}")),
        }
    }
}

impl From<Rejected> for Error {
    fn from(rejected: Rejected) -> Self {
        match rejected {
            Rejected::Unreadable(error) => Self::Source(error),
            Rejected::TooShort { .. } => Self::Incomplete(rejected.to_string()),
            Rejected::TooLong(_) | Rejected::WrongHash { .. } => Self::Mismatch(rejected.to_string()),
        }
    }
}
