//! `git-lfs-authenticate`: tells a client where the HTTP API is, and gives it a token.

use anyhow::{Result, bail};

use crate::service::Session;

pub fn run(_: &Session) -> Result<()> {
    bail!("this host offers LFS over SSH only, which needs git-lfs 3.0 or later")
}
