//! The SSH protocol's framing and messages, over any reader and writer. A server and a client can both use it.

mod message;
mod pktline;
mod status;

pub use message::{Body, Malformed, Message};
pub use pktline::{MAX_PAYLOAD, PacketReader, PacketWriter};
pub use status::Status;
