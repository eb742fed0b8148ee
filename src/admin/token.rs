//! `token`: a token for CI and scripts, with the rights that the configuration gives the user.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::output::say;
use crate::access::{Caller, Scope, Signer};
use crate::config::{Config, values};
use crate::object::Direction;
use crate::service::Session;
use crate::sys;

#[derive(clap::Args)]
pub struct Args {
    /// Whose name and rights it carries
    user: String,
    /// The repository's name
    repo: PathBuf,
    /// What it is for
    operation: Direction,
    /// How long it lasts, such as 12h [default: http.tokenLifetime]
    #[arg(long, value_name = "DURATION", value_parser = values::lifetime_flag)]
    lifetime: Option<Duration>,
}

pub fn run(args: &Args, config: Config) -> Result<()> {
    let caller = Caller::named(&args.user, Caller::root_for_admin(&config)?)?;
    let session = Session::open(Arc::new(config), caller, &args.repo, args.operation, "token")?;
    session.check_http("token")?;
    let expires = sys::now() + args.lifetime.unwrap_or(session.config.http.token_lifetime);
    Ok(say(session.token(&Signer::load(&session.config)?, Scope::Api, expires))?)
}
