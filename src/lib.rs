//! Git LFS for anyone who has sshd.
//!
//! This library is the body of five programs, and exports their entry points and nothing else. `docs/architecture.md`
//! describes its layers. Only the client, `sync`, and what it uses are built where `build.rs` does not set `server`.

#![cfg_attr(
    not(all(server, feature = "s3")),
    allow(dead_code, unused_imports, unused_variables, reason = "some things serve only the server, or only S3")
)]

#[cfg(server)]
mod access;
#[cfg(server)]
mod accounts;
#[cfg(server)]
mod admin;
#[cfg(server)]
mod audit;
#[cfg(server)]
mod cli;
#[cfg(server)]
mod command_line;
#[cfg(server)]
mod config;
#[cfg(server)]
mod durable;
mod expiry;
#[cfg(fuzzing)]
pub mod fuzz;
#[cfg(all(test, not(fuzzing)))]
mod fuzz;
#[cfg(server)]
mod http;
mod object;
#[cfg(server)]
mod parallel;
mod protocol;
mod purged;
mod repo;
#[cfg(server)]
mod service;
#[cfg(server)]
mod ssh;
#[cfg(server)]
mod store;
mod sync;
#[cfg(server)]
mod sys;
mod text;
mod trace;
mod units;
#[cfg(server)]
mod upkeep;

#[cfg(server)]
pub use cli::{authenticate, host, shell, transfer};
pub use sync::main as sync;
