//! The start that `git-lfs-transfer` and `git-lfs-authenticate` share.

use std::ffi::OsString;
use std::sync::Arc;

use anyhow::Result;

use super::command::{self, Lfs};
use super::{authenticate, transfer};
use crate::access::Caller;
use crate::config::Config;
use crate::service::Session;

/// Runs `git-lfs-transfer` or `git-lfs-authenticate` with the words that the client sent.
pub fn run(program: Lfs, words: &[OsString]) -> Result<()> {
    let target = program.parse(&words.join(" ".as_ref()))?;
    let config = Arc::new(Config::load(None)?);
    let caller = Caller::from_environment(&config)?;
    serve(program, config, caller, &target)
}

/// git-lfs hides the stderr of the transfer and shows that of authenticate, so both must refuse for the same reasons.
pub fn serve(program: Lfs, config: Arc<Config>, caller: Caller, target: &command::Target) -> Result<()> {
    let session = Session::open(config, caller, &target.path, target.direction, program.name())?;
    match program {
        // A reader is refused request by request, because `git lfs lock` shows a reply but no stderr at all.
        Lfs::Transfer => transfer::run(&session),
        Lfs::Authenticate => authenticate::run(&session),
    }
}
