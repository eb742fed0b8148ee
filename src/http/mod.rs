//! The HTTP front end: the Git LFS API in all its generations, for whoever has a token.
//!
//! Connections are served by an async runtime. Each request is answered on a thread of its own by plain
//! blocking code, like the service below it; only the bytes of a download go back to the runtime.
//!
//! `server.rs` accepts connections, `request.rs` checks a token, and `routes.rs` picks the handler.

mod batch;
mod certificate;
mod errors;
mod incoming;
mod legacy;
mod limit;
mod locks;
mod log;
mod objects;
mod operation;
mod outgoing;
mod reply;
mod request;
mod routes;
mod sendfile;
mod server;
mod state;
mod tus;

pub use server::serve;
