//! `locks check`: what a user's request for a lock would get, and why.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use serde_json::json;

use super::output::{self, say};
use super::targets;
use crate::access::{self, Caller};
use crate::config::{Config, Role, Stale};
use crate::object::Direction;
use crate::service::{Decision, LockRequest, Session};
use crate::store::LockPath;
use crate::text::printable;

#[derive(clap::Args)]
pub struct Args {
    /// The repository, by name or path
    repo: PathBuf,
    /// The file, from the top of the work tree
    #[arg(value_parser = LockPath::parse)]
    path: LockPath,
    /// Who would ask
    #[arg(long, value_name = "NAME")]
    user: String,
    /// The branch that they are on [default: the default branch]
    #[arg(long = "ref", value_name = "REF")]
    on_ref: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, config: Config) -> Result<()> {
    let caller = Caller::named(&args.user, Caller::root_for_admin(&config)?)?;
    let repo = targets::find(&caller.root, &args.repo)?;
    let rights = access::rights(&config, &caller, &repo, Direction::Upload)?;
    let default_branch = repo.git().default_branch().unwrap_or_default().map(|branch| branch.name);
    let on_ref = args.on_ref.as_deref().or(default_branch.as_deref());
    let request = LockRequest { path: args.path.clone(), on_ref, commit: None };

    let session = Session::with_rights(Arc::new(config), caller, repo, rights, Direction::Upload);
    let (result, reason) = match session.preview_lock(&request) {
        _ if session.rights().role == Role::None => ("refused", format!("{} has no access to it", args.user)),
        Ok(decision) => explain(decision, session.config.locks.stale),
        Err(error) if error.status.is_server_error() => return Err(error.into()),
        Err(refusal) => ("refused", refusal.message),
    };
    if args.json {
        return output::json(&json!({"result": result, "reason": reason}));
    }
    say(format!("{result}: {reason}"))
}

fn explain(decision: Decision, setting: Stale) -> (&'static str, String) {
    match decision {
        Decision::Granted if setting == Stale::Allow => {
            ("granted", "the file is not locked, and locks.stale is allow".to_owned())
        }
        Decision::Granted => {
            ("granted", "the file is not locked, and no version is known that the user lacks".to_owned())
        }
        Decision::Unknown { cause, is_refused } => (
            if is_refused { "refused" } else { "granted" },
            format!("git cannot tell whether the file is stale: {cause}"),
        ),
        Decision::Warned(stale) => ("warned", printable(&stale.warning())),
        Decision::Insisted(stale) => {
            ("granted", format!("the user was warned less than a minute ago: {}", stale.message))
        }
        Decision::Refused(stale) => ("refused", printable(&stale.message)),
    }
}
