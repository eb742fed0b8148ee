//! Git LFS for anyone who has sshd.
//!
//! This library is the body of four programs, and exports their entry points and nothing else.
//! Each module imports only from those below it:
//!
//! | module | job |
//! |---|---|
//! | `cli` | the four command lines, and from a result to an exit code |
//! | `ssh` | front: pkt-lines, the transfer loop, authenticate, the shell |
//! | `http` | front: the HTTP API in all its generations |
//! | `admin` | front: set-up, hooks and upkeep |
//! | `service` | what a request means, once for all fronts |
//! | `access` | who is calling and what they may do; tokens |
//! | `store` | objects, locks and the operation lock, on disk or in S3 |
//! | `repo` | from a client's path to a git directory; calls to git |
//! | `config` | the configuration file |
//! | `sys`, `text` | system calls; text that is safe to show |

#![cfg_attr(not(feature = "s3"), allow(dead_code, unused_variables, reason = "some things serve only S3"))]

mod access;
mod admin;
mod audit;
mod cli;
mod config;
#[cfg(fuzzing)]
pub mod fuzz;
#[cfg(all(test, not(fuzzing)))]
mod fuzz;
mod http;
mod object;
mod parallel;
mod protocol;
mod repo;
mod service;
mod ssh;
mod store;
mod sys;
mod text;
mod upkeep;

pub use cli::{authenticate, host, shell, transfer};
