//! `git-lfs-authenticate`: tells a client where the HTTP API is, and gives it a token.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, bail};

use super::command::Lfs;
use crate::access::{Scope, Signer};
use crate::protocol::Status;
use crate::service::Session;

/// git-lfs comes here whenever the transfer did not start, and hides why. We cannot tell either: it does not send its
/// version, and a login script prints before we run.
const NO_TRANSFER: &str = "this host offers LFS over SSH only, and git-lfs-transfer did not start or was not tried: \
    the client is older than git-lfs 3.0, or a login script on the server prints text, or the repository was only \
    just created (then try again); 'GIT_TRACE=1 git lfs locks' shows why";

pub fn run(session: &Session) -> Result<()> {
    match session.check_http(Lfs::Authenticate.name()) {
        Err(error) if error.status == Status::NOT_IMPLEMENTED => bail!(NO_TRANSFER),
        outcome => outcome?,
    }
    let link = session.link(&Signer::load(&session.config)?, Scope::Api, Duration::ZERO)?;
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string(&link)?)?)
}
