//! `git-lfs-authenticate`: tells a client where the HTTP API is, and gives it a token.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;

use super::Lfs;
use crate::access::{Scope, Signer};
use crate::service::Session;

pub fn run(session: &Session) -> Result<()> {
    session.check_http(Lfs::Authenticate.name())?;
    let link = session.link(&Signer::load(&session.config)?, Scope::Api, Duration::ZERO)?;
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string(&link)?)?)
}
