//! The client, `git-lfs-sync`: git-lfs decides what to transfer, and we carry the bytes.
//!
//! A command runs git or git-lfs as its child (`child.rs`), with a stand-in for ssh (`stand_in.rs`) that sends git-lfs to
//! an HTTP server in this process (`bridge/`). The bridge hands the objects of each batch to a `Remote`, which moves them
//! between the server and `.git/lfs/objects` over one connection, without waiting for replies. Where that cannot fill the
//! link, a `Pool` of more helps. Only `mirror/` and the standalone agent of earlier releases use a `Remote` by themselves.
//!
//! This directory uses only `protocol`, the reading of history in `repo`, and portable crates.

mod agent;
mod base;
mod batch;
mod bridge;
mod cache;
mod cached;
mod child;
mod clone;
mod command;
mod connection;
mod download;
mod endpoint;
mod events;
mod hook;
mod install;
mod launch;
mod links;
mod local;
mod locks;
mod messages;
mod mirror;
mod objects;
mod open_error;
mod pipes;
mod plan;
mod pool;
mod process;
mod progress;
mod put;
mod range_reader;
mod range_writer;
mod remote;
mod rename;
mod scan;
mod settings;
mod shares;
mod sockets;
mod ssh;
mod stand_in;
mod status;
mod stop;
#[cfg(any(not(unix), test))]
mod timed_pipe;
mod transfer;
mod upload;
mod wrappers;

pub use command::{Arguments, main};
pub use mirror::{Mirror, identity};
