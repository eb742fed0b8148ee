//! The SSH front end: the three programs that sshd starts for a client.

mod archive;
mod authenticate;
mod batch;
pub mod command;
mod download;
mod get;
mod locks;
mod pipeline;
mod program;
mod put;
mod ranges;
mod reply;
pub mod shell;
mod siblings;
pub mod transfer;

pub use command::Lfs;
pub use program::run;
