//! A batch's answer for one object.

/// What the client is to do about one object of a batch.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// With an `offset` if the user has a partial upload.
    Upload {
        offset: Option<u64>,
    },
    Download,
    /// The server has it already.
    Nothing,
}
