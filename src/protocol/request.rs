//! The requests of the SSH protocol, as the client writes them and the server reads them. `docs/protocol.md` specifies
//! each. A body is no part of these types, because it is streamed.

use super::message::{Malformed, Message};
use super::payload::{COMPRESSION, DELTA, PREVIOUS_SIGNATURE};
use crate::object::{Object, Oid, parse_size};
use crate::text::{decimal, quoted};
use crate::trace;

/// A request, up to its body.
#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    Version,
    /// Its body has a line for each object.
    Batch(Batch),
    Get(Get),
    /// Its body has the object.
    Put(Put),
    /// Its body is a part of the body of the put with this `id`, which is under way in another session.
    PutRange {
        id: String,
        offset: u64,
        is_compressed: bool,
    },
    Verify(Object),
    /// Asks for the signature of a base that the client lacks.
    ListChunks(Oid),
    Lock {
        path: String,
        on_ref: Option<String>,
    },
    Unlock {
        id: String,
        on_ref: Option<String>,
    },
    ListLocks(LockFilter),
    Quit,
}

/// A request that asks what to do about each of many objects.
#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    pub hash_algorithm: Option<String>,
    pub on_ref: Option<String>,
    /// Whether the reply is to say where each upload can resume.
    pub wants_offsets: bool,
}

/// A request for an object, or for a range of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Get {
    pub oid: Oid,
    pub size: Option<u64>,
    pub offset: u64,
    pub length: Option<u64>,
    pub is_compressed: bool,
    pub delta: Option<Delta>,
}

/// Where the signature is that a download is to be a delta against.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delta {
    AgainstBody,
    /// It is the last one that was sent in this session.
    AgainstPrevious,
}

/// A request to store an object.
#[derive(Clone, Debug, PartialEq)]
pub struct Put {
    pub object: Object,
    /// Is set if the upload is to be resumable.
    pub offset: Option<u64>,
    pub is_compressed: bool,
    /// Is set if the body is a delta.
    pub base: Option<Oid>,
    /// The id under which other sessions may send the rest of the body.
    pub ranges: Option<String>,
}

/// Which locks to list, in the client's own words.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LockFilter {
    pub path: Option<String>,
    pub id: Option<String>,
    pub cursor: Option<String>,
    pub limit: Option<String>,
    /// git-lfs names its ref with this key before a push, and with `refspec` otherwise. Our server ignores both.
    pub refname: Option<String>,
    pub refspec: Option<String>,
}

impl Request {
    pub fn parse(message: &Message) -> Result<Self, Malformed> {
        let (operand, text) = (&message.operand, |key| message.argument(key).map(str::to_owned));
        let on_ref = || text("refname").or_else(|| text("refspec")).filter(|name| !name.is_empty());
        let object = || Ok::<_, Malformed>(Object::parse(operand, message.required("size")?)?);
        Ok(match message.command.as_str() {
            "version" if operand == "1" => Self::Version,
            "version" => return Err(format!("bad version {}: this server speaks 1", quoted(operand)).into()),
            "batch" => Self::Batch(Batch {
                hash_algorithm: text("hash-algo"),
                on_ref: on_ref(),
                wants_offsets: message.argument("resume") == Some("true"),
            }),
            "get-object" => Self::Get(Get {
                delta: match uses(message, DELTA)? {
                    true if uses(message, PREVIOUS_SIGNATURE)? => Some(Delta::AgainstPrevious),
                    true => Some(Delta::AgainstBody),
                    false => None,
                },
                oid: Oid::parse(operand)?,
                size: message.argument("size").map(parse_size).transpose()?,
                offset: number(message, "offset")?.unwrap_or(0),
                length: number(message, "length")?,
                is_compressed: uses(message, COMPRESSION)?,
            }),
            "put-object" => Self::Put(Put {
                base: if uses(message, DELTA)? { Some(Oid::parse(message.required("base")?)?) } else { None },
                object: object()?,
                offset: number(message, "offset")?,
                is_compressed: uses(message, COMPRESSION)?,
                ranges: text("ranges"),
            }),
            "put-range" => Self::PutRange {
                id: operand.clone(),
                offset: parse_number("offset", message.required("offset")?)?,
                is_compressed: uses(message, COMPRESSION)?,
            },
            "verify-object" => Self::Verify(object()?),
            "list-chunks" => Self::ListChunks(Oid::parse(operand)?),
            "lock" => Self::Lock { path: message.required("path")?.to_owned(), on_ref: on_ref() },
            "unlock" => Self::Unlock { id: operand.clone(), on_ref: on_ref() },
            // git-lfs 3.3.0 sends the plural before each push.
            "list-lock" | "list-locks" => Self::ListLocks(LockFilter::from_arguments(text)),
            "quit" => Self::Quit,
            unknown => return Err(format!("unknown command {}", quoted(unknown)).into()),
        })
    }

    /// Whether a second delimiter may end the message's body. That holds even for a put that does not parse.
    pub fn may_pause(message: &Message) -> bool {
        message.command == "put-object" && message.argument("ranges").is_some()
    }

    /// No credentials are part of a request, so this shows none.
    pub fn trace(&self) {
        trace::line(|| format!("request: {}", self.lines().join(" ")));
    }

    /// The first line, and then the arguments.
    pub fn lines(&self) -> Vec<String> {
        let flag = |is_set: bool, line: &str| is_set.then(|| line.to_owned());
        let (first, arguments) = match self {
            Self::Version => ("version 1".to_owned(), vec![]),
            Self::Batch(Batch { hash_algorithm, on_ref, wants_offsets }) => {
                let (hash, resume) = (argument("hash-algo", hash_algorithm), flag(*wants_offsets, "resume=true"));
                ("batch".to_owned(), vec![flag(true, "transfer=ssh"), hash, argument("refname", on_ref), resume])
            }
            Self::Get(Get { oid, size, offset, length, is_compressed, delta }) => (
                format!("get-object {oid}"),
                vec![
                    argument("size", size),
                    (*offset > 0 || length.is_some()).then(|| format!("offset={offset}")),
                    argument("length", length),
                    flag(*is_compressed, COMPRESSION),
                    flag(delta.is_some(), DELTA),
                    flag(*delta == Some(Delta::AgainstPrevious), PREVIOUS_SIGNATURE),
                ],
            ),
            Self::Put(Put { object, offset, is_compressed, base, ranges }) => (
                format!("put-object {}", object.oid),
                vec![
                    Some(format!("size={}", object.size)),
                    argument("offset", offset),
                    flag(*is_compressed, COMPRESSION),
                    flag(base.is_some(), DELTA),
                    argument("base", base),
                    argument("ranges", ranges),
                ],
            ),
            Self::PutRange { id, offset, is_compressed } => {
                (format!("put-range {id}"), vec![Some(format!("offset={offset}")), flag(*is_compressed, COMPRESSION)])
            }
            Self::Verify(Object { oid, size }) => (format!("verify-object {oid}"), vec![Some(format!("size={size}"))]),
            Self::ListChunks(oid) => (format!("list-chunks {oid}"), vec![]),
            Self::Lock { path, on_ref } => {
                ("lock".to_owned(), vec![Some(format!("path={path}")), argument("refname", on_ref)])
            }
            Self::Unlock { id, on_ref } => (format!("unlock {id}"), vec![argument("refname", on_ref)]),
            Self::ListLocks(filter) => ("list-lock".to_owned(), filter.arguments().into()),
            Self::Quit => ("quit".to_owned(), vec![]),
        };
        [first].into_iter().chain(arguments.into_iter().flatten()).collect()
    }
}

impl LockFilter {
    const KEYS: [&str; 6] = ["refname", "refspec", "path", "id", "cursor", "limit"];

    /// `value_of` looks a key up, in a request's arguments or in a URL's query.
    pub fn from_arguments(value_of: impl Fn(&'static str) -> Option<String>) -> Self {
        let [refname, refspec, path, id, cursor, limit] = Self::KEYS.map(value_of);
        Self { path, id, cursor, limit, refname, refspec }
    }

    fn arguments(&self) -> [Option<String>; 6] {
        let values = [&self.refname, &self.refspec, &self.path, &self.id, &self.cursor, &self.limit];
        std::array::from_fn(|index| argument(Self::KEYS[index], values[index]))
    }
}

fn argument(key: &str, value: &Option<impl std::fmt::Display>) -> Option<String> {
    value.as_ref().map(|value| format!("{key}={value}"))
}

fn number(message: &Message, key: &str) -> Result<Option<u64>, String> {
    message.argument(key).map(|text| parse_number(key, text)).transpose()
}

fn parse_number(key: &str, text: &str) -> Result<u64, String> {
    decimal(text).ok_or_else(|| format!("bad {key} {}", quoted(text)))
}

/// Whether the message asks for an extension such as `compression=zstd`. Any other value of that key is an error.
fn uses(message: &Message, extension: &str) -> Result<bool, String> {
    let (key, supported) = extension.split_once('=').unwrap_or_default();
    match message.argument(key) {
        Some(value) if value != supported => {
            Err(format!("bad {key} {}: this server has only {supported}", quoted(value)))
        }
        value => Ok(value.is_some()),
    }
}

#[test]
fn the_server_reads_each_request_as_the_client_has_written_it() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let object = Object { oid: Oid([rng.u8(..); 32]), size: rng.u64(..1 << 63) };
        let (oid, offset, is_compressed, id) = (object.oid, rng.u64(..3), rng.bool(), "a=b c".to_owned());
        let [size, length] = [1, 2].map(|number| rng.bool().then_some(number));
        let delta = [None, Some(Delta::AgainstBody), Some(Delta::AgainstPrevious)][rng.usize(..3)];
        let [on_ref, text] = ["refs/heads/x", "y"].map(|text| rng.bool().then(|| text.to_owned()));
        for request in [
            Request::Version,
            Request::Batch(Batch { hash_algorithm: text.clone(), on_ref: on_ref.clone(), wants_offsets: rng.bool() }),
            Request::Get(Get { oid, size, offset, length, is_compressed, delta }),
            Request::Put(Put {
                object,
                offset: size,
                is_compressed,
                base: length.and(Some(oid)),
                ranges: text.clone(),
            }),
            Request::PutRange { id: id.clone(), offset, is_compressed },
            Request::Verify(object),
            Request::ListChunks(oid),
            Request::Lock { path: id.clone(), on_ref: on_ref.clone() },
            Request::Unlock { id, on_ref },
            Request::ListLocks(LockFilter::from_arguments(|key| text.as_ref().map(|_| key.to_owned()))),
            Request::Quit,
        ] {
            assert_eq!(Request::parse(&Message::from_lines(request.lines()).unwrap()).unwrap(), request);
        }
    }
}
