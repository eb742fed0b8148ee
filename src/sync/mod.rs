//! The client, `git-lfs-sync`. It fills and reads the same `.git/lfs/objects` as git-lfs, only faster.
//!
//! A command works in three steps. `scan.rs` and `versions.rs` ask git which objects are needed and what they resemble.
//! `remote.rs` finds the server and connects to it. `upload.rs` or `download.rs` then moves the objects over that one
//! connection, without waiting for replies.
//!
//! This directory uses only `protocol`, the reading of history in `repo`, and the standard library's portable parts.

mod agent;
mod batch;
mod bridge;
mod child;
mod clone;
mod command;
mod connection;
mod download;
mod endpoint;
mod events;
mod hook;
mod install;
mod local;
mod locks;
mod mirror;
mod objects;
mod plan;
mod process;
mod progress;
mod remote;
mod scan;
mod settings;
mod ssh;
mod stand_in;
mod status;
mod stop;
mod transfer;
mod upload;
mod wrappers;

pub use command::{Arguments, main};
pub use mirror::{Mirror, identity};
