//! `token`, `tokens list` and `tokens revoke`: tokens for CI and scripts.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use jiff::Timestamp;
use serde_json::json;

use super::change::audited;
use super::output::{self, say};
use super::targets::similar_repo;
use crate::access::labels::{self, Record};
use crate::access::{self, Caller, Label, Scope, Signer};
use crate::config::{Config, values};
use crate::object::Direction;
use crate::service::Session;
use crate::sys;
use crate::text::{quoted, random_hex, suggestion};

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
    /// A label, by which it can be listed and revoked
    #[arg(long, value_name = "LABEL", value_parser = values::name)]
    name: Option<String>,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the tokens that have a label
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Make a token stop working at once
    Revoke {
        /// What it was given with --name
        label: String,
    },
}

pub fn create(args: &Args, mut config: Config) -> Result<()> {
    // The session gets no log, because it would put a refusal down to the token's user.
    let log = Config { audit: config.audit.take(), ..Config::default() };
    let repo = Caller::root_for_admin(&config)?.find(&args.repo);
    let repo = repo.map_or_else(|_| args.repo.to_string_lossy().into_owned(), |repo| repo.name.to_string());
    let expires_at = sys::now() + args.lifetime.unwrap_or(config.http.token_lifetime);
    let fields = json!({"name": args.name, "owner": args.user, "operation": args.operation, "expires_at": expires_at});
    say(audited(&log, "token", Some(&repo), fields, || issue(args, config, expires_at))?)
}

fn issue(args: &Args, config: Config, expires_at: Timestamp) -> Result<String> {
    ensure!(!access::was_removed(&config, &args.user)?, "{} is no longer a user here", quoted(&args.user));
    let caller = Caller::named(&args.user, Caller::root_for_admin(&config)?)?;
    let known = config.known_names();
    let hint = match caller.root.find(&args.repo) {
        Err(_) => similar_repo(&caller.root, &args.repo),
        Ok(_) if known.contains(args.user.as_str()) => String::new(),
        Ok(_) => suggestion(&args.user, known),
    };
    let session = Session::open(Arc::new(config), caller, &args.repo, args.operation, "token")
        .map_err(|error| anyhow!("{error}{hint}"))?;
    session.check_http("token")?;
    let config = &session.config;
    let signer = Signer::load(config)?;
    let label = args.name.clone().map(|name| Label { name, id: random_hex::<8>() });
    if let Some(Label { name, id }) = label.clone() {
        if let Some(old) = labels::find(config, &name)?
            && (old.expires_at < sys::now() || why_ended(config, &old)?.is_some())
        {
            labels::remove(config, &name)?;
        }
        let (user, repository, origin) = (args.user.clone(), session.repo.name.clone(), session.origin()?.clone());
        labels::add(config, &Record { name, id, user, repository, operation: args.operation, expires_at, origin })?;
    }
    Ok(session.token(&signer, Scope::Api, expires_at, label)?)
}

pub fn run(command: &Command, config: &Config) -> Result<()> {
    match command {
        Command::List { json } => list(config, *json),
        Command::Revoke { label } => revoke(config, label),
    }
}

fn revoke(config: &Config, label: &str) -> Result<()> {
    let found = labels::find(config, label);
    if let Ok(None) = found {
        let hint = suggestion(label, labels::list(config)?.iter().map(|record| record.name.as_str()));
        bail!("no token has the label {}{hint}", quoted(label));
    }
    // A token whose record cannot be read is revoked too.
    let (owner, repo) = found.ok().flatten().map(|record| (record.user, record.repository.to_string())).unzip();
    let fields = json!({"name": label, "owner": owner});
    audited(config, "token-revoke", repo.as_deref(), fields, || labels::remove(config, label))?;
    say(format!("revoked {label}"))
}

fn why_ended(config: &Config, record: &Record) -> Result<Option<&'static str>> {
    Session::revocation(config, &record.user, &record.repository, &record.origin)
}

fn list(config: &Config, as_json: bool) -> Result<()> {
    let mut records = Vec::new();
    for record in labels::list(config)? {
        let ended = why_ended(config, &record)?;
        let Record { name, id, user, repository, operation, expires_at, .. } = record;
        let state = match ended {
            Some(cause) => format!("ended, because {cause}"),
            None if expires_at < sys::now() => format!("expired {expires_at}"),
            None => format!("expires {expires_at}"),
        };
        if as_json {
            records.push(json!({
                "name": name, "id": id, "user": user, "repository": repository, "operation": operation,
                "expires_at": expires_at, "ended": ended,
            }));
        } else {
            say(format!("{name}  {user}  {repository}  {operation}  {state}"))?;
        }
    }
    if as_json {
        output::json(&records)?;
    }
    Ok(())
}
