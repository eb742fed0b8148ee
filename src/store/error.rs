//! Why the store said no.

use std::io;

use super::operation::Operation;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The bytes are not the object that they were said to be.
    #[error("{0}")]
    Mismatch(String),
    /// The stream that was to be stored failed.
    #[error("the upload broke off: {0}")]
    Source(io::Error),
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
    #[error("{0}")]
    Fault(String),
}

impl Error {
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
