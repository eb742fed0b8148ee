//! The SSH protocol's framing, messages, compression and deltas, over any reader and writer. The server and the
//! client share it.

mod binary;
mod compression;
mod delta;
mod message;
pub mod payload;
mod pktline;
pub mod request;
mod signature;
mod status;
pub mod verify;

pub use compression::Compressor;
pub use delta::Base;
pub use message::{Body, Malformed, Message};
pub use pktline::{MAX_PAYLOAD, Packet, PacketReader, PacketWriter, is_cut_short};
pub use request::Request;
pub use signature::Signature;
pub use status::Status;
