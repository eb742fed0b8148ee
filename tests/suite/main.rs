//! The built programs, with real git, git-lfs, sshd, gitolite, nginx and Ceph, all on loopback.
//!
//! `contrib/test` installs those and runs this.

#![allow(clippy::unwrap_used, reason = "the helpers of tests may panic too")]
#![allow(clippy::disallowed_methods, reason = "only the programs trace their children")]

mod administration;
mod advice;
mod archives;
mod as_root;
mod backups;
mod behaviours;
mod compatibility;
mod configuration;
mod crashes;
mod doctor;
mod durability;
mod encodings;
mod extension;
mod extension_syncs;
mod failures;
mod finding;
mod guarded_pushes;
mod http_api;
mod http_server;
mod layers;
mod lock_store;
mod manual;
mod migration;
mod neighbors;
mod object_store;
mod operation_lock;
mod output;
mod over_sshd;
mod partial_uploads;
mod plain_files;
mod protocol;
mod purge;
mod ranges;
mod rights;
mod s3;
mod setup;
mod shared_account;
mod shell;
mod siblings;
mod space;
mod stale_cures;
mod stale_locks;
mod stale_model;
mod support;
mod sync;
mod tokens;
mod trace;
mod tus;
mod unavailable;
mod upkeep;
