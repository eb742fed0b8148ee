//! The statuses of replies.

/// The status of a reply. The SSH protocol uses HTTP's numbers, and another server may send any of them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Status(pub u16);

impl Status {
    pub const OK: Self = Self(200);
    pub const CREATED: Self = Self(201);
    pub const ACCEPTED: Self = Self(202);
    pub const NO_CONTENT: Self = Self(204);
    pub const PARTIAL_CONTENT: Self = Self(206);
    pub const BAD_REQUEST: Self = Self(400);
    pub const UNAUTHORIZED: Self = Self(401);
    pub const FORBIDDEN: Self = Self(403);
    pub const NOT_FOUND: Self = Self(404);
    pub const NOT_ACCEPTABLE: Self = Self(406);
    pub const CONFLICT: Self = Self(409);
    /// The object has expired or was purged.
    pub const GONE: Self = Self(410);
    pub const LENGTH_REQUIRED: Self = Self(411);
    /// The client speaks another version of tus.
    pub const PRECONDITION_FAILED: Self = Self(412);
    pub const TOO_LARGE: Self = Self(413);
    pub const UNSUPPORTED_MEDIA_TYPE: Self = Self(415);
    pub const RANGE_NOT_SATISFIABLE: Self = Self(416);
    /// An object is not what it is said to be.
    pub const UNPROCESSABLE: Self = Self(422);
    /// The operation lock is held. A file that is locked gets `CONFLICT`.
    pub const LOCKED: Self = Self(423);
    pub const TOO_MANY_REQUESTS: Self = Self(429);
    pub const SERVER_ERROR: Self = Self(500);
    pub const NOT_IMPLEMENTED: Self = Self(501);
    pub const UNAVAILABLE: Self = Self(503);
    pub const INSUFFICIENT_STORAGE: Self = Self(507);

    pub fn is_success(self) -> bool {
        (200..300).contains(&self.0)
    }

    pub fn is_server_error(self) -> bool {
        self.0 >= 500
    }
}
