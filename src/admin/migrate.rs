//! `migrate`.

use anyhow::Result;
use serde_json::json;

use super::change::audited_with;
use super::output::{amount, with_progress};
use super::targets::{Report, Targets};
use crate::config::Config;
use crate::store::{Location, Lock};
use crate::text::count;
use crate::upkeep::{Repository, migrate};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Where the objects and locks are to be
    #[arg(long, value_name = "PLACE")]
    to: Location,
}

pub fn run(args: &Args, config: Config) -> Result<()> {
    args.targets.each(config, |repository| report(repository, args.to))
}

fn report(repository: &Repository<'_>, to: Location) -> Result<Report> {
    let name = repository.repo.name.as_str();
    let work = || with_progress(name, |progress| migrate::run(repository, to, progress));
    let migrated = audited_with(repository.config, "migrate", Some(name), work, |migrated| {
        let place = if to == Location::Disk { "disk" } else { "s3" };
        let objects = migrated.map(|done| done.objects.len());
        migrated.is_none_or(|done| done.moved).then(|| json!({"place": place, "objects": objects}))
    })?;
    let (objects, mut json) = amount(&migrated.objects);
    let mut lines: Vec<_> =
        migrated.corrupt.iter().map(|oid| format!("left {oid} behind, because it is damaged")).collect();
    for Lock { owner, path, .. } in &migrated.conflicts {
        lines.push(format!("left {owner}'s lock on {path} behind, because that file is locked there"));
    }
    let is_ok = lines.is_empty();
    if migrated.moved {
        let locks = count(migrated.locks, "lock");
        lines.push(format!("copied and verified {objects} and {locks}; the old copy is still there"));
    } else {
        lines.push("it is there already".to_owned());
    }
    if migrated.trash > 0 {
        lines.push(format!("left {} in the trash behind", count(migrated.trash, "object")));
    }
    if to == Location::Disk && repository.config.storage.url.is_some() {
        lines.push("remove storage.url to serve it".to_owned());
    }
    json["locks"] = json!(migrated.locks);
    json["damaged"] = json!(migrated.corrupt);
    json["conflicts"] = json!(migrated.conflicts);
    Ok(Report { lines, json, is_ok })
}
