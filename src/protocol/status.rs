//! The statuses of replies. The SSH protocol uses HTTP's numbers.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Ok = 200,
    Created = 201,
    BadRequest = 400,
    Unauthorized = 401,
    Forbidden = 403,
    NotFound = 404,
    NotAcceptable = 406,
    Conflict = 409,
    /// The object has expired.
    Gone = 410,
    LengthRequired = 411,
    /// The client speaks another version of tus.
    PreconditionFailed = 412,
    TooLarge = 413,
    UnsupportedMediaType = 415,
    /// An object is not what it is said to be.
    Unprocessable = 422,
    /// The operation lock is held. A file that is locked gets `Conflict`.
    Locked = 423,
    TooManyRequests = 429,
    ServerError = 500,
    NotImplemented = 501,
    Unavailable = 503,
    InsufficientStorage = 507,
}

impl Status {
    pub fn code(self) -> u16 {
        self as u16
    }

    pub fn is_server_error(self) -> bool {
        self.code() >= 500
    }
}
